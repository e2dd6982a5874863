"""The cost, error and flagged share of each backward mode, for docs/reference/benchmarks.md.

    python -m benchmarks.gradient_modes

The value loss is the objective. The design loss is the total MSE of the design on channels that are 10% off.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

import torchrelay as tr

# A search stalls early under a tolerance that its rounding does not allow, so these run one after the other.
EXACT = [tr.ProjectedGradient(8000, tolerance, memory=60) for tolerance in (1e-11, 1e-13, 1e-15)]
LOSSES = "value", "design"
TRAINING_STEP = 1e-2
# Each has its sizes, its SNRs and more keywords of `Probe`. The first two are of the paper's Figs. 2 and 5.
NETWORKS: dict[str, tuple[tuple[int, ...], tuple[int, ...], dict[str, Any]]] = {
    "one-way": ((3, 3, 9, 3), (0, 20, 40, 60), {}),
    "two-way": ((3, 2, 6, 6), (0, 20, 40, 60), {"two_way": True}),
    "sum rate": ((3, 2, 6, 3), (20,), {"objective": "sum_rate"}),
    "direct links": ((3, 2, 6, 3), (20,), {"direct": 0.3}),
    "surface": ((3, 2, 32, 1), (0,), {"direct": 0.3, "passive": True}),
}
COLUMNS = [("envelope", "value"), ("implicit", "value"), ("implicit", "design"), ("unroll", "value")]


class Probe:
    """Rayleigh channels of `sizes` (pairs, and antennas at source, relay and destination), with every link at `db`.

    `direct` is the amplitude of direct links, which stay fixed. `device` holds further keywords of `Network`.
    """

    def __init__(
        self,
        sizes: Sequence[int],
        db: float,
        draws: int,
        directions: int,
        *,
        objective: str = "max",
        dtype: torch.dtype = torch.complex128,
        direct: float = 0,
        **device: Any,
    ) -> None:
        names = "pairs", "source_antennas", "relay_antennas", "destination_antennas"
        both = tr.rayleigh((2 + directions) * draws, **dict(zip(names, sizes, strict=True)), dtype=dtype)
        self.channels, errors = [x[:draws] for x in both], [x[draws : 2 * draws] for x in both]
        self.moves = [x[2 * draws :].unflatten(0, (directions, draws)) for x in both]
        self.levels = {"source_power": tr.from_db(db), **device}
        if not device.get("passive"):
            self.levels["relay_power"] = tr.from_db(db)
        if direct:
            shape, generator = (draws, sizes[0], sizes[0], sizes[3], sizes[1]), torch.Generator().manual_seed(0)
            self.levels["direct"] = direct * torch.randn(shape, generator=generator, dtype=dtype)
        self.other = tr.Network(*(x + 0.1 * e for x, e in zip(self.channels, errors, strict=True)), **self.levels)
        self.objective = objective

    def solve(self, channels: Sequence[Tensor], *solver: tr.Solver | None, **keywords: Any) -> tr.Solution:
        return tr.solve(tr.Network(*channels, **self.levels), *solver, objective=self.objective, **keywords)

    def loss(self, sol: tr.Solution, name: str, channels: Sequence[Tensor] = ()) -> Tensor:
        if name == "design":
            return tr.mse(self.other, sol.B, sol.F).sum(-1)
        if self.objective == "sum_rate":
            return tr.rate(tr.Network(*channels, **self.levels), sol.B, sol.F).sum(-1)
        return sol.worst_nmse if self.objective == "max" else sol.mse.sum(-1)

    def slopes(self, name: str, *solver: tr.Solver | None, **keywords: Any) -> tuple[tr.Solution, Tensor, Tensor]:
        """The solution, the derivatives `(directions, draws)`, and which draws passed on a gradient."""
        channels = [x.clone().requires_grad_() for x in self.channels]
        sol = self.solve(channels, *solver, **keywords)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tr.GradientWarning)
            gradients = torch.autograd.grad(self.loss(sol, name, channels).sum(), channels)
        found = sum((g.conj() * move).real.sum((2, 3, 4)) for g, move in zip(gradients, self.moves, strict=True))
        return sol, found, found.any(0)

    @torch.no_grad()
    def differences(self, step: float, *solvers: tr.Solver, **keywords: Any) -> dict[str, Tensor]:
        """`(directions, draws)` for each loss. Each of the `solvers` goes on from the one before."""
        moved = [torch.stack([x + step * m, x - step * m]) for x, m in zip(self.channels, self.moves, strict=True)]
        for solver in solvers:
            keywords["init"] = sol = self.solve(moved, solver, **keywords)
        return {name: torch.sub(*self.loss(sol, name, moved)) / (2 * step) for name in LOSSES}

    @torch.no_grad()
    def of_the_optimum(self, sol: tr.Solution) -> dict[str, Tensor]:
        """Differences of the local optimum that `sol` is near."""
        for solver in EXACT:
            sol = self.solve(self.channels, solver, init=sol)
        return self.differences(1e-3, *EXACT, init=sol)


def relative_errors(found: Tensor, expected: Tensor) -> Tensor:
    return (found - expected).norm(dim=0) / expected.norm(dim=0)


def cpu_time(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    """The time of the first call, or the least of three if they are short."""
    times = []
    while len(times) < 3 and sum(times) < 1:
        start = time.process_time()
        result = call(*arguments, **keywords)
        times.append(time.process_time() - start)
    return min(times), result


def against_snr(draws: int, checked: int) -> None:
    print("| network | SNR, dB |", " | ".join(f"{mode}, {loss} loss" for mode, loss in COLUMNS), "|")
    print("| --- " * (2 + len(COLUMNS)) + "|")
    rows = [(name, sizes, db, more) for name, (sizes, levels, more) in NETWORKS.items() for db in levels]
    for name, sizes, db, more in rows:
        many, few = Probe(sizes, db, draws, 1, **more, dtype=torch.complex64), Probe(sizes, db, checked, 3, **more)
        cells, optimal = [], few.of_the_optimum(few.slopes("value")[0])
        for mode, loss in COLUMNS:
            solver = tr.ProjectedGradient(max_iterations=20) if mode == "unroll" else None
            plain, _ = cpu_time(many.solve, many.channels)
            both, (_, _, passed) = cpu_time(many.slopes, loss, solver, backward=mode)
            _, found, usable = few.slopes(loss, solver, backward=mode)
            expected = few.differences(TRAINING_STEP, solver, backward=mode) if solver else optimal
            error = f"{100 * relative_errors(found, expected[loss])[usable].median():.2g}%" if usable.any() else "none"
            cost = f"{both / plain:.1f}" if both < 10 * plain else f"{both / plain:.0f}"
            cells.append(f"{cost} / {error} / {1 - passed.float().mean():.0%}")
        print(f"| {name} | {db} |", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=128, help="for the cost and the flagged share")
    parser.add_argument("--checked", type=int, default=16, help="draws for the finite differences")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    against_snr(arguments.draws, arguments.checked)


if __name__ == "__main__":
    main()
