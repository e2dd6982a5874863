"""`ProjectedGradient`: its options, its precision, and the way from a search's outcome to a `Result`."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrelay import model
from torchrelay.checks import check_flag, check_integer, check_nonnegative
from torchrelay.solvers.factors import to_design
from torchrelay.solvers.gradient.closing import Parts, closed
from torchrelay.solvers.gradient.implicit import implicit_design
from torchrelay.solvers.gradient.packing import unpack_factors
from torchrelay.solvers.gradient.runs import best_of_starts, run
from torchrelay.solvers.gradient.search import Outcome, Settings
from torchrelay.solvers.gradient.spans import within_spans
from torchrelay.solvers.interface import Problem, Result, Solver
from torchrelay.solvers.solution import joined
from torchrelay.tensors import energy

# Single precision resolves a hop whose SNR, summed over all antennas and users, lies in this range.
_SINGLE_RANGE = 1e-3, 1e5
# The implicit gradient needs a stationary point: the search aims for the first tolerance and trusts the second.
# The sum has no gap between users, which is the slower part of the residual, so its goal is lower.
_POLISH_GOALS, _STATIONARY = {"max": 1e-8, "sum": 1e-11}, 1e-6
_POLISH_ITERATIONS = 600
_POLISH_MEMORY = 12


@dataclass(frozen=True)
class ProjectedGradient(Solver):
    """The native solver: projected quasi-Newton descent on all draws at once, each with its own steps and stop.

    Args:
        max_iterations: The most iterations for one start. Each costs one value and one gradient.
        tolerance: A draw has converged once its recent progress, plus the lead of its worst user over the others,
            is below this share of the objective. 0 runs exactly `max_iterations`.
        memory: The number of curvature pairs (L-BFGS); 0 is plain projected gradient.
        restarts: Random starts besides the first; the best result is kept. None gives 3 to the draws that tend to
            have poor local optima, unless there is an `init`, and none to the others.
        seed: Of the random starts.
        compile: Fuse the iteration with `torch.compile`. That takes a C++ compiler and, once for each problem size,
            about a minute.

    >>> ProjectedGradient(tolerance=1e-6, restarts=5).backward_modes
    ('implicit', 'unroll')
    """

    max_iterations: int = 2000
    tolerance: float = 2e-3
    memory: int = 4
    restarts: int | None = None
    seed: int = 0
    compile: bool = False

    backward_modes: ClassVar[tuple[str, ...]] = ("implicit", "unroll")

    def __post_init__(self) -> None:
        check_integer("max_iterations", self.max_iterations, 0)
        check_nonnegative("tolerance", self.tolerance)
        check_integer("memory", self.memory, 0, 100)
        if self.restarts is not None:
            check_integer("restarts", self.restarts, 0)
        check_integer("seed", self.seed, 0, 2**63 - 1)
        check_flag("compile", self.compile)

    def design(self, problem: Problem) -> Result:
        settings = Settings(self.max_iterations, self.tolerance, self.memory, self.compile)
        if problem.H.dtype == torch.complex128:
            return Result(**self._design(problem, settings))
        gains = torch.stack([energy(hop.detach()).sum(-1) for hop in (problem.H, problem.G)])
        single = ((gains > _SINGLE_RANGE[0]) & (gains < _SINGLE_RANGE[1])).all(0)
        if single.all():
            return Result(**self._design(problem, settings))
        # The others run eager, so that a change of power never costs a compilation.
        double = self._design(problem[~single].in_double(), settings._replace(compile=False))
        if not single.any():
            return Result(**double)
        return Result(**_interleaved(self._design(problem[single], settings), double, single))

    def _design(self, problem: Problem, settings: Settings) -> Parts:
        unrolled = problem.needs_gradient and problem.backward == "unroll"
        implicit = problem.needs_gradient and not unrolled
        with torch.set_grad_enabled(unrolled):
            small, lift = within_spans(problem)
            outcome = best_of_starts(problem, small, settings, self.restarts, self.seed)
            if implicit:
                outcome = _polished(within_spans(problem.in_double())[0], outcome, settings)

        reliable = outcome.value.isfinite()
        if implicit:
            design = implicit_design(problem.in_double(), outcome)
            reliable = reliable & (outcome.residual < _STATIONARY)
        else:
            B, F = to_design(small, unpack_factors(small, outcome.x))
            design = B, lift(F), *model.receive(small.H, small.G, B, F, problem.topology)
        if unrolled:
            design = _implicit_where_stationary(problem, outcome, design)
        return closed(problem, outcome, design, reliable, keep_stationary=implicit)


def _implicit_where_stationary(problem: Problem, outcome: Outcome, design: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """At a fixed point the iterations' derivative should be the implicit one, but their curvature pairs drown it."""
    fixed = outcome.residual < _STATIONARY
    if problem.H.dtype != torch.complex128 or not fixed.any():
        return design
    exact = implicit_design(problem[fixed], Outcome(*(x.detach() for x in outcome.take(fixed))))
    return tuple(x.index_put((fixed,), y) for x, y in zip(design, exact, strict=True))


def _polished(problem: Problem, rough: Outcome, settings: Settings) -> Outcome:
    """Go on from `rough` in double precision until the point is stationary."""
    goal = min(settings.tolerance or 1, _POLISH_GOALS[problem.objective])
    settings = Settings(min(settings.iterations, _POLISH_ITERATIONS), goal, _POLISH_MEMORY, settings.compile)
    # Single precision leaves a source that is on its limit just inside it.
    x = rough.x.to(torch.float64, copy=True)
    B = x[:, : problem.topology.nodes]
    lengths = B.norm(dim=2, keepdim=True)
    B /= torch.where(lengths > 1 - 8 * torch.finfo(rough.x.dtype).eps, lengths, 1)
    fine = run(problem, x, rough.multipliers.double().clamp_min(1e-16), settings)
    # The history stays that of the search which the user asked for.
    return fine._replace(iterations=rough.iterations, converged=rough.converged, history=rough.history)


def _interleaved(chosen: Parts, others: Parts, choice: Tensor) -> Parts:
    """Merge the results of the draws where `choice` is true and of those where it is false."""
    order = (~choice).argsort(stable=True).argsort()
    return {name: x[order] for name, x in joined([chosen, others]).items()}
