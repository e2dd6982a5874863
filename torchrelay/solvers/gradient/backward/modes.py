"""A search with the gradient that `problem.backward` asks for."""

import torch

from torchrelay.model.design import ScoredDesign
from torchrelay.model.problem import Problem
from torchrelay.model.spans import within_spans
from torchrelay.solvers.base import Result
from torchrelay.solvers.gradient.backward.implicit import implicit_design
from torchrelay.solvers.gradient.backward.polish import STATIONARY, polished
from torchrelay.solvers.gradient.effort import Effort
from torchrelay.solvers.gradient.finish import finished
from torchrelay.solvers.gradient.kernel import Kernel
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.solvers.gradient.lbfgs.state import Settings
from torchrelay.solvers.gradient.multistart import best_of_starts

MODES = "implicit", "unroll"


def designed(kernel: Kernel, problem: Problem, settings: Settings, effort: Effort, seed: int) -> Result:
    unrolled = problem.needs_gradient and problem.backward == "unroll"
    implicit = problem.needs_gradient and not unrolled
    with torch.set_grad_enabled(unrolled):
        small, lift = within_spans(problem)
        outcome = best_of_starts(kernel, problem, small, settings, effort, seed)
        converged = outcome.residual < settings.goal(outcome.x.dtype)
        if implicit:
            outcome = polished(kernel, within_spans(problem.in_double())[0], outcome, settings)

    reliable = outcome.value.isfinite()
    if implicit:
        design = implicit_design(problem.in_double(), outcome)
        reliable = reliable & (outcome.residual < STATIONARY)
    else:
        design = kernel.design(small, outcome.x)
        design = design._replace(F=lift(design.F))
    if unrolled:
        design = _implicit_where_stationary(problem, outcome, design)
    return finished(problem, outcome, design, converged, reliable, keep_stationary=implicit)


def _implicit_where_stationary(problem: Problem, outcome: Outcome, design: ScoredDesign) -> ScoredDesign:
    """At a fixed point the iterations' derivative should be the implicit one, but their curvature pairs drown it."""
    fixed = outcome.residual < STATIONARY
    if problem.H.dtype != torch.complex128 or not fixed.any():
        return design
    exact = implicit_design(problem[fixed], Outcome(*(x.detach() for x in outcome.take(fixed))))
    return ScoredDesign._make(x.index_put((fixed,), y) for x, y in zip(design, exact, strict=True))
