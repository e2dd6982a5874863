"""`ProjectedGradient`: its options, its precision, and the way from a search's outcome to a `Result`."""

from dataclasses import dataclass
from typing import ClassVar

import torch

from torchrelay.model.design import ScoredDesign
from torchrelay.model.objectives import OBJECTIVES
from torchrelay.model.problem import Problem
from torchrelay.model.spans import within_spans
from torchrelay.model.status import Status
from torchrelay.solvers.base import Result, Solver, joined
from torchrelay.solvers.factors import to_design
from torchrelay.solvers.gradient.backward.implicit import implicit_design
from torchrelay.solvers.gradient.finish import finished
from torchrelay.solvers.gradient.lbfgs.loop import Outcome, Settings
from torchrelay.solvers.gradient.multistart import best_of_starts, run
from torchrelay.solvers.gradient.packing import unpack_factors
from torchrelay.utils.checks import check_flag, check_integer, check_nonnegative
from torchrelay.utils.tensors import energy

# Single precision resolves a hop whose SNR, summed over all antennas and users, lies in this range.
_SINGLE_RANGE = 1e-3, 1e5
# The implicit gradient needs a stationary point: the search aims for the first tolerance and trusts the second.
# An objective of one term has no gap between terms, which is the slower part of the residual, so its goal is lower.
_POLISH_GOAL, _POLISH_GOAL_FOR_ONE_TERM, _STATIONARY = 1e-8, 1e-11, 1e-6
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
    objectives = OBJECTIVES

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
            return self._design(problem, settings)
        gains = torch.stack([energy(hop.detach()).sum(-1) for hop in (problem.H, problem.G)])
        single = ((gains > _SINGLE_RANGE[0]) & (gains < _SINGLE_RANGE[1])).all(0)
        order, results = [], []
        if single.any():
            result = self._design(problem if single.all() else problem[single], settings)
            # Dependent channels can defeat single precision within its range too.
            sound = torch.as_tensor(result.status != Status.FAILED)
            if single.all() and sound.all():
                return result
            single[single.clone()] = sound
            order, results = [single.nonzero()[:, 0]], [result.take(sound)]
        # The others run eager, so that a change of power never costs a compilation.
        results.append(self._design(problem[~single].in_double(), settings._replace(compile=False)))
        return joined(results).take(torch.cat([*order, (~single).nonzero()[:, 0]]).argsort())

    def _design(self, problem: Problem, settings: Settings) -> Result:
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
            design = small.scored(B, F)._replace(F=lift(F))
        if unrolled:
            design = _implicit_where_stationary(problem, outcome, design)
        return finished(problem, outcome, design, reliable, keep_stationary=implicit)


def _implicit_where_stationary(problem: Problem, outcome: Outcome, design: ScoredDesign) -> ScoredDesign:
    """At a fixed point the iterations' derivative should be the implicit one, but their curvature pairs drown it."""
    fixed = outcome.residual < _STATIONARY
    if problem.H.dtype != torch.complex128 or not fixed.any():
        return design
    exact = implicit_design(problem[fixed], Outcome(*(x.detach() for x in outcome.take(fixed))))
    return ScoredDesign._make(x.index_put((fixed,), y) for x, y in zip(design, exact, strict=True))


def _polished(problem: Problem, rough: Outcome, settings: Settings) -> Outcome:
    """Go on from `rough` in double precision until the point is stationary."""
    goal = min(settings.tolerance or 1, _POLISH_GOAL if problem.term_count > 1 else _POLISH_GOAL_FOR_ONE_TERM)
    settings = Settings(min(settings.iterations, _POLISH_ITERATIONS), goal, _POLISH_MEMORY, settings.compile)
    # Single precision leaves a source that is on its limit just inside it.
    x = rough.x.to(torch.float64, copy=True)
    B = x[:, : problem.topology.nodes]
    lengths = B.norm(dim=2, keepdim=True)
    B /= torch.where(lengths > 1 - 8 * torch.finfo(rough.x.dtype).eps, lengths, 1)
    fine = run(problem, x, rough.multipliers.double().clamp_min(1e-16), settings)
    # The history stays that of the search which the user asked for.
    return fine._replace(iterations=rough.iterations, converged=rough.converged, history=rough.history)
