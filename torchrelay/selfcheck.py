"""`python -m torchrelay.selfcheck [DEVICE]`: does this device give the CPU's results, and how fast?

On `cpu` it compares the native kernel with the torch one. A search amplifies rounding, so long searches are compared
by their mean objective, and all else entry by entry.
"""

import argparse
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib.metadata import version
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.channels.fading import rayleigh
from torchrelay.model.network import Network
from torchrelay.model.solution import Status
from torchrelay.scoring.ber import ber
from torchrelay.scoring.bound import lower_bound
from torchrelay.solvers.base import Solver
from torchrelay.solvers.conic.alternating import Alternating
from torchrelay.solvers.conic.simplified import Simplified
from torchrelay.solvers.gradient.native.builds import MISSING, variants
from torchrelay.solvers.gradient.solver import ProjectedGradient
from torchrelay.solvers.naive import Naive
from torchrelay.solvers.solve import solve
from torchrelay.utils.devices import has_double


class Side(NamedTuple):
    """One of the two things that are compared."""

    name: str
    device: torch.device
    kernel: str | None = None


class Check(NamedTuple):
    name: str
    network: Network
    compute: Callable[[Network, Side], Tensor]
    limit: float
    """Of the relative difference."""


def main(arguments: list[str] | None = None) -> int:
    """Print the report, and return 1 if anything disagrees or fails."""
    parser = argparse.ArgumentParser(prog="python -m torchrelay.selfcheck", description=__doc__)
    parser.add_argument("device", nargs="?", help="such as cuda, cuda:1, mps or cpu; by default a GPU if there is one")
    parser.add_argument("--draws", type=int, default=1024, help="of the largest checks (default: 1024)")
    options = parser.parse_args(arguments)
    if options.draws < 16:
        parser.error(f"--draws must be at least 16, got {options.draws}")
    name = options.device or ("cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu")
    try:
        device = torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        parser.error(f"torch {torch.__version__} cannot use the device {name!r}: {_first_line(error)}")
    host = torch.device("cpu")
    sides = (
        (Side("torch", host, "torch"), Side("native", host))
        if device.type == "cpu"
        else (Side("cpu", host), Side(name, device))
    )

    print(_heading(device))
    if device.type == "cpu" and not variants():
        print(f"There is no native kernel to compare: {MISSING}.")
        return 1
    times = "".join(f"{side.name + ', s':>12}" for side in sides)
    print(f"\n{'check':36}{'draws':>6}{'difference':>12}{'limit':>8}{times}")
    failed = sum(not _run(check, sides) for check in _checks(device, options.draws))
    print(f"\n{failed} of the checks FAILED." if failed else "\nAll checks agree.")
    return int(failed > 0)


def _heading(device: torch.device) -> str:
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    return (
        f"torchrelay {version('torchrelay')}, torch {torch.__version__}, Python {platform.python_version()}, "
        f"{platform.system()}\n{device}: {hardware}, {'with' if has_double(device) else 'without'} double precision; "
        f"{torch.get_num_threads()} CPU threads, native kernel: {', '.join(variants()) or 'none'}"
    )


def _run(check: Check, sides: tuple[Side, Side]) -> bool:
    """Print one row, with any warnings below it."""
    results, seconds = [], []
    print(f"{check.name:36}{len(check.network):6}", end="", flush=True)
    with warnings.catch_warnings(record=True) as caught:
        try:
            for side in sides:
                network = check.network.to(side.device)
                check.compute(network[:2], side)  # loads libraries, and compiles
                start = time.perf_counter()
                results.append(check.compute(network, side).detach().cpu())
                seconds.append(time.perf_counter() - start)
        except Exception as error:  # One check's failure is a finding, and must not hide the others.
            print(f"  FAILED on {side.name}: {type(error).__name__}: {_first_line(error)}")
            return False
    difference = float((results[1] - results[0]).norm() / results[0].norm())
    agrees = difference <= check.limit
    print(f"{difference:12.0e}{check.limit:8.0e}{seconds[0]:12.3f}{seconds[1]:12.3f}{'' if agrees else '  FAILED'}")
    for message in dict.fromkeys(_first_line(warning.message) for warning in caught):
        print(f"    warning: {message}")
    return agrees


def _checks(device: torch.device, draws: int) -> Iterator[Check]:
    default, few = ProjectedGradient(), draws // 8
    steps = ProjectedGradient(max_iterations=3, restarts=0)
    for dtype in (torch.complex64, torch.complex128)[: 1 + has_double(device)]:
        label, rounding = str(dtype).removeprefix("torch."), 1e-3 if dtype == torch.complex64 else 1e-8
        one_way, two_way = _network(draws, (3, 9, 3), dtype), _network(few, (2, 6, 6), dtype, two_way=True)
        yield Check(f"3 iterations, {label}", one_way, _errors(steps), rounding)
        yield Check(f"3 iterations two-way, {label}", two_way, _errors(steps), rounding)
        yield Check(f"default, {label}", one_way, _mean_objective(default), 2e-3)
        yield Check(f"default two-way, {label}", two_way, _mean_objective(default), 1e-2)

    single = torch.complex64
    small, uneven = _network(few, (2, 6, 3), single), _network(few, (2, 6, 3), single, loss_db=[0, -15, -30])
    yield Check("near and far users", uneven, _mean_objective(default), 5e-3)
    yield Check("large relay", _network(few, (3, 64, 3), single), _mean_objective(default), 2e-3)
    limited = _network(few, (2, 6, 3), single, relay_antenna_power=20, h_error_variance=0.01)
    yield Check(
        "sum rate, antenna limits, errors", limited, _mean_objective(replace(default, restarts=0), "sum_rate"), 1e-2
    )
    yield Check("implicit gradient", small, _gradient(replace(default, restarts=0), "implicit"), 1e-2)
    yield Check("envelope gradient", small, _gradient(replace(default, restarts=0), "envelope"), 1e-1)
    yield Check("unrolled gradient", small, _gradient(steps, "unroll"), 1e-2)
    yield Check("Naive", small, _errors(Naive()), 1e-4)
    yield Check("Alternating", small[:2], _errors(Alternating(max_iterations=2)), 1e-3)
    yield Check("Simplified", small[:2], _errors(Simplified(max_iterations=2)), 1e-3)
    yield Check("lower_bound", small, lambda network, _: lower_bound(network), 1e-3)
    yield Check(
        "ber", small, lambda network, _: ber(network, solve(network, Naive()), symbols=1000).errors.float(), 1e-3
    )
    if device.type != "cpu":
        yield Check("compile=True", _network(draws, (3, 9, 3), single), _errors(replace(steps, compile=True)), 1e-3)


def _network(
    draws: int, antennas: tuple[int, int, int], dtype: torch.dtype, loss_db: Any = 0, **keywords: Any
) -> Network:
    source, relay, destination = antennas
    sizes: dict[str, Any] = {"source_antennas": source, "relay_antennas": relay, "destination_antennas": destination}
    H, G = rayleigh(draws, pairs=3, **sizes, source_loss_db=loss_db, dtype=dtype)
    return Network(H, G, source_power=10, relay_power=100, **keywords)


def _on(side: Side, solver: Solver) -> Solver:
    return replace(solver, kernel=side.kernel) if isinstance(solver, ProjectedGradient) else solver


def _errors(solver: Solver) -> Callable[[Network, Side], Tensor]:
    return lambda network, side: solve(network, _on(side, solver)).mse


def _mean_objective(solver: Solver, objective: str = "max") -> Callable[[Network, Side], Tensor]:
    def compute(network: Network, side: Side) -> Tensor:
        solution = solve(network, _on(side, solver), objective=objective)
        return solution.history[:, -1].masked_fill(solution.status == Status.FAILED, torch.nan).mean()

    return compute


def _gradient(solver: Solver, backward: str) -> Callable[[Network, Side], Tensor]:
    """The median over the draws, since one of them may reach another optimum or be flagged on one side alone."""

    def compute(network: Network, side: Side) -> Tensor:
        H = network.H.clone().requires_grad_()
        learned = Network(H, network.G, source_power=network.source_power, relay_power=network.relay_power)
        (gradient,) = torch.autograd.grad(solve(learned, _on(side, solver), backward=backward).worst_nmse.sum(), H)
        return (gradient.conj() * network.H).real.sum((2, 3)).cpu().median(0).values

    return compute


def _first_line(problem: object) -> str:
    return str(problem).strip().partition("\n")[0][:160]


if __name__ == "__main__":
    sys.exit(main())
