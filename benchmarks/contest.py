"""All contenders on the same draws: how good a design each reaches, and in what time."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchrelay as tr
from benchmarks.adam import adam
from benchmarks.measure import RELAY_POWER, Bench, Case, Row
from benchmarks.plain_cvxpy import table1
from benchmarks.slsqp import slsqp
from torchrelay.model.unit_form import unit_channels
from torchrelay.solvers.starts import informed_start

GOAL = 1.01
_BACKENDS = {
    "socp": (tr.Alternating("socp"), 32),
    "sdp": (tr.Alternating("sdp"), 2),
    "simplified": (tr.Simplified(), 32),
    "simplified_printed": (tr.Simplified("covariance"), 8),
    "naive": (tr.Naive(), 1024),
}


class Contest:
    """One case. A slow contender gets the first draws only, and every design is judged against the best of its draw."""

    def __init__(self, bench: Bench, case: Case) -> None:
        self.bench, self.case, self.draws = bench, case, bench.draws(256 if case.two_way else 1024)
        self.single, self.double = (bench.network(case, self.draws, t) for t in (torch.complex64, torch.complex128))
        long = tr.ProjectedGradient(tolerance=1e-5, max_iterations=600, restarts=5, seed=1, compile=not bench.quick)
        self._headline: list[tuple[Row, Callable[[], Any]]] = []
        self.best = tr.solve(self.single, long).worst_nmse.double()

    def rows(self) -> list[Row]:
        rows = [*self._gradient(), *self._backends(), *self._adam(), *self._slsqp(), *self._cvxpy()]
        # The headline's contenders run twice more, in turns, so that a busy spell of the machine favours none.
        for _ in range(0 if self.bench.quick or self.case.two_way else 2):
            for row, call in self._headline:
                row["ms per draw"] = min(row["ms per draw"], 1e3 * self.bench.timed(call)[0] / row["draws"])
        return rows

    def _row(self, contender: str, run: str, seconds: float, nmse: Tensor, iterations: float) -> Row:
        return {
            "case": self.case.name,
            "contender": contender,
            "run": run,
            "draws": len(nmse),
            "iterations": float(iterations),
            "ms per draw": 1e3 * seconds / len(nmse),
            "worst NMSE": float(nmse.mean()),
            "over best": self._ratio(nmse),
        }

    def _ratio(self, nmse: Tensor) -> float:
        return float((nmse / self.best[: len(nmse)]).mean())

    def _solved(self, contender: str, run: str, net: tr.Network, solver: tr.Solver, **keywords: Any) -> Row:
        call = partial(tr.solve, net, solver, **keywords)
        seconds, sol = self.bench.timed(call)
        row = self._row(contender, run, seconds, sol.worst_nmse, sol.iterations.double().mean())
        if net is self.single and run != "part":
            self._headline.append((row, call))
        return row

    def _gradient(self) -> Iterator[Row]:
        variants = {"plain": {"memory": 0}, "eager": {}} | ({} if self.bench.quick else {"compiled": {"compile": True}})
        for (variant, options), net in itertools.product(variants.items(), (self.single, self.double)):
            if self.case.two_way and (net is self.double or variant == "plain"):
                continue
            name, solver = f"gradient, {variant}, {str(net.H.dtype)[6:]}", tr.ProjectedGradient(**options)
            for tried in (30, 100, 400):
                fixed = replace(solver, tolerance=0, restarts=0, max_iterations=tried)
                ratios = (tr.solve(net, fixed).history / net.streams[0] / self.best[:, None]).mean(0)
                if ratios[-1] <= GOAL:
                    break
            needed = min(int((ratios > GOAL).sum()), tried)
            yield self._solved(name, "to 1%", net, replace(fixed, max_iterations=needed))
            if net is self.single and variant != "plain":
                for part in (0, needed // 4, needed // 2):
                    yield self._solved(name, "part", net, replace(fixed, max_iterations=part))
            if variant != "plain":
                yield self._solved(name, "default", net, solver)

    def _backends(self) -> Iterator[Row]:
        yield self._solved("sum_mse", "default", self.single[:256], tr.ProjectedGradient(), objective="sum")
        for name, (solver, draws) in _BACKENDS.items():
            net = self.double[: max(1, draws // 4) if self.case.two_way else draws]
            short = solver if name == "naive" else replace(solver, max_iterations=1)
            if self.case.two_way and name == "sdp":
                continue
            tr.solve(net[:1], short)
            yield self._solved(name, "default", net, short if self.bench.quick else solver)

    def _unit(self, net: tr.Network) -> tr.Problem:
        weights = torch.ones_like(net.source_power)
        return tr.Problem(*unit_channels(net), weights, net.topology, "max", None, "unroll")

    def _judged(self, B: Tensor, F: Tensor) -> Tensor:
        """The worst NMSE of a peer's unit-form design, once it is within the limits."""
        problem = self._unit(self.double[: len(B)])
        B, F = problem.feasible(B.to(problem.H), F.to(problem.H))
        return problem.mse(B, F).amax(-1) / self.double.streams[0]

    def _ladder(
        self, name: str, design: Callable[[int], tuple[Tensor, Tensor]], steps: int, most: int
    ) -> Iterator[Row]:
        """Raise a peer's steps by a tenth at a time until it is within 1% or has had `most`; 0 is a single run."""
        while True:
            seconds, (B, F) = self.bench.once(partial(design, steps))
            nmse = self._judged(B, F)
            done = self._ratio(nmse) <= GOAL or steps >= most or self.bench.quick
            row = self._row(name, "to 1%" if done and most else "part", seconds, nmse, steps)
            yield row
            if done:
                self._headline += [(row, partial(design, steps))] if most else []
                return
            steps = min(most, round(1.1 * steps))

    def _adam(self) -> Iterator[Row]:
        def design(draws: int, rate: float, sharpness: float, steps: int) -> tuple[Tensor, Tensor]:
            problem = self._unit(self.single[:draws])
            options = {"two_way": self.case.two_way, "steps": steps, "rate": rate, "sharpness": sharpness}
            return adam(problem.H, problem.G, *informed_start(problem), **options)

        def ratio(tuning: tuple[float, float], steps: int) -> float:
            return self._ratio(self._judged(*design(32, *tuning, 2 if self.bench.quick else steps)))

        # Rate, sharpness and the number of steps are tuned on the first draws, free of charge.
        tuning = min(itertools.product((0.005, 0.01, 0.02, 0.04), (20, 50, 120)), key=partial(ratio, steps=400))
        steps = next((n for n in (200, 240, 280, 320, 360, 410, 470, 600, 800, 1000) if ratio(tuning, n) <= GOAL), 1200)
        for part in (steps // 16, steps // 4):
            yield from self._ladder("Adam", partial(design, self.draws, *tuning), 1 if self.bench.quick else part, 0)
        yield from self._ladder("Adam", partial(design, self.draws, *tuning), 2 if self.bench.quick else steps, 1200)

    def _slsqp(self) -> Iterator[Row]:
        def design(steps: int) -> tuple[Tensor, Tensor]:
            problem = self._unit(self.double[: 16 if self.case.two_way else 64])
            arrays = [x.resolve_conj().cpu().numpy() for x in (problem.H, problem.G, *informed_start(problem))]
            return _stacked(
                [slsqp(*draw, two_way=self.case.two_way, steps=steps) for draw in zip(*arrays, strict=True)]
            )

        yield from self._ladder("SLSQP", design, 48 if self.case.two_way else 19, 200)

    def _cvxpy(self) -> Iterator[Row]:
        """Table 1 to its own stop, and single iterations of it beside those of `Alternating`, from the same start."""
        net, power = self.double, tr.from_db(self.case.source_db)
        start = tr.solve(net[:32], tr.Alternating(max_iterations=0))
        H, G, B, F = (x[:32].cpu().numpy() for x in (net.H, net.G, start.B, start.F))

        def plain(name: str, run: str, form: str, draws: int, informed: bool, most: int, tolerance: float) -> Row:
            options = {"source_power": power, "relay_power": RELAY_POWER, "two_way": net.two_way, "form": form}
            seconds, results = self.bench.timed(
                lambda: [
                    table1(
                        H[i],
                        G[i],
                        **options,
                        start=(B[i], F[i]) if informed else None,
                        max_iterations=most,
                        tolerance=tolerance,
                    )
                    for i in range(self.bench.draws(draws))
                ]
            )
            nmse = tr.mse(net[: len(results)], *_stacked(results)).amax(-1) / net.streams[0]
            return self._row(name, run, seconds, nmse, np.mean([result[2] for result in results]))

        most = 1 if self.bench.quick else 100
        yield plain("Table 1 in plain CVXPY", "default", "socp", 1 if net.two_way else 4, False, most, 1e-3)
        forms = {"socp": (32, 4)} if net.two_way or self.bench.quick else {"socp": (32, 4), "sdp": (8, 1)}
        for form, (ours, theirs) in forms.items():
            yield plain(f"plain CVXPY, {form}", "3 iterations", form, theirs, True, 3, -np.inf)
            yield self._solved(form, "3 iterations", net[:ours], tr.Alternating(form, max_iterations=3, tolerance=0))


def _stacked(designs: list[Any]) -> tuple[Tensor, Tensor]:
    B, F = (torch.from_numpy(np.stack([design[i] for design in designs])) for i in (0, 1))
    return B, F
