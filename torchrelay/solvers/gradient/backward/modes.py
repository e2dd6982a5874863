"""A search with the gradient that `problem.backward` asks for."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.model.spans import within_spans
from torchrelay.solvers.base import Result
from torchrelay.solvers.gradient.backward.deferred import with_gradient
from torchrelay.solvers.gradient.backward.envelope import envelope_surrogate, near_optimal
from torchrelay.solvers.gradient.backward.implicit import implicit_surrogate
from torchrelay.solvers.gradient.backward.model import FACTORED, Optimum
from torchrelay.solvers.gradient.backward.polish import STATIONARY, polished
from torchrelay.solvers.gradient.backward.unroll import SteadyKernel, is_unrolled, unrolled_surrogate
from torchrelay.solvers.gradient.effort import Effort
from torchrelay.solvers.gradient.finish import finished
from torchrelay.solvers.gradient.kernel import Kernel
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.solvers.gradient.lbfgs.state import Settings
from torchrelay.solvers.gradient.multistart import best_of_starts
from torchrelay.solvers.gradient.native.kernel import NativeKernel
from torchrelay.utils.devices import has_double

MODES = "implicit", "envelope", "unroll"


def designed(kernel: Kernel, problem: Problem, settings: Settings, effort: Effort, seed: int) -> Result:
    # What is unrolled runs alike with and without a gradient, so that a model is used as it was trained.
    if is_unrolled(problem, settings.iterations):
        return _unrolled(problem, settings, effort, seed)
    recorded = problem.needs_gradient
    with torch.no_grad():
        small, lift = within_spans(problem)
        outcome = best_of_starts(kernel, problem, small, settings, effort, seed)
    if problem.backward == "unroll" or (recorded and problem.backward == "implicit"):
        return _implicit(kernel, problem, settings, outcome)

    with torch.no_grad():
        design, converged = _lifted(kernel.design(small, outcome.x), lift), _converged(outcome, settings)
        reliable = near_optimal(outcome, converged) if recorded else outcome.value.isfinite()
        result = finished(problem, outcome, design, converged, reliable)
    if not recorded:
        return result
    optimum = Optimum.of(problem, outcome, design.mse, reliable)
    surrogate = partial(envelope_surrogate, FACTORED, partial(polished, kernel, settings), optimum)
    return replace(result, mse=with_gradient(problem, result, surrogate).mse)


def _implicit(kernel: Kernel, problem: Problem, settings: Settings, rough: Outcome) -> Result:
    device, converged = problem.H.device, _converged(rough, settings)
    if not has_double(device):
        on_host = problem.map_tensors(Tensor.cpu), settings, Outcome._make(map(Tensor.cpu, rough))
        return _implicit(kernel, *on_host).on(device)
    with torch.no_grad():
        small, lift = within_spans(problem.in_double())
        fine = polished(kernel, settings, small, rough.x, rough.multipliers)
        design, stationary = _lifted(kernel.design(small, fine.x), lift), fine.residual < STATIONARY
        near = near_optimal(rough, converged) | near_optimal(fine, stationary)
        # The history stays that of the search which the user asked for.
        outcome = fine._replace(iterations=rough.iterations, history=rough.history)
        result = finished(problem, outcome, design, converged, near, kept=stationary)
    model = FACTORED._replace(quick_slope=kernel.slope if isinstance(kernel, NativeKernel) else None)
    optimum = Optimum.of(problem, fine, design.mse, near)
    return with_gradient(problem, result, partial(implicit_surrogate, model, optimum))


def _unrolled(problem: Problem, settings: Settings, effort: Effort, seed: int) -> Result:
    # A race between starts would make the design jump with its winner.
    kernel, starts = SteadyKernel(), effort if effort.finalists == effort.starts else Effort(1, 1)

    def run(problem: Problem) -> Result:
        small, lift = within_spans(problem)
        outcome = best_of_starts(kernel, problem, small, settings, starts, seed)
        design = _lifted(kernel.design(small, outcome.x), lift)
        return finished(problem, outcome, design, _converged(outcome, settings), outcome.value.isfinite())

    with torch.no_grad():
        result = run(problem)
    return with_gradient(problem, result, partial(unrolled_surrogate, run))


def _converged(outcome: Outcome, settings: Settings) -> Tensor:
    return outcome.residual < settings.goal(outcome.x.dtype)


def _lifted(design: ScoredDesign, lift: Callable[[Tensor], Tensor]) -> ScoredDesign:
    return design._replace(F=lift(design.F))
