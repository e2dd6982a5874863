"""From a problem beyond the paper's to a `Result`, with the gradient that `problem.backward` asks for."""

from dataclasses import replace
from functools import partial

import torch

from torchrelay.model.objectives import CovarianceObjective
from torchrelay.model.problem import Problem
from torchrelay.solvers.base import Result
from torchrelay.solvers.gradient.backward.deferred import with_gradient
from torchrelay.solvers.gradient.backward.polish import STATIONARY, polish_settings
from torchrelay.solvers.gradient.backward.unroll import is_unrolled
from torchrelay.solvers.gradient.effort import Efforts
from torchrelay.solvers.gradient.finish import finished
from torchrelay.solvers.gradient.general.implicit import general_surrogate
from torchrelay.solvers.gradient.general.model import unserved_terms
from torchrelay.solvers.gradient.general.search import design_at, general_search
from torchrelay.solvers.gradient.general.starts import general_starts
from torchrelay.solvers.gradient.kernel import Kernel
from torchrelay.solvers.gradient.lbfgs.state import Settings, fresh_starts
from torchrelay.solvers.gradient.multistart import race
from torchrelay.utils.devices import to_double
from torchrelay.utils.warnings import GradientWarning, warn

# Autograd makes an iteration dear, and a free `T` is worse conditioned than the paper's factors.
_MEMORY_FACTOR, _TOLERANCE_FACTOR = 2, 0.5


def general_design(kernel: Kernel, problem: Problem, settings: Settings, efforts: Efforts, seed: int) -> Result:
    """`kernel` serves the proxy that gives the first start."""
    recorded = problem.needs_gradient
    _check_gradients(problem, settings)
    finer = Settings(settings.iterations, _TOLERANCE_FACTOR * settings.tolerance, _MEMORY_FACTOR * settings.memory)
    # The search needs autograd whatever mode the caller is in.
    with torch.inference_mode(False), torch.no_grad():
        fixed = problem.map_tensors(torch.clone)
        starts = general_starts(kernel, fixed, settings, efforts, seed)
        effort = efforts.own._replace(starts=len(starts.x) // len(problem))
        outcome = race(partial(general_search, fixed), starts, finer, effort)
        converged = outcome.residual < finer.goal(outcome.x.dtype)
        if not recorded:
            return finished(fixed, outcome, design_at(fixed, outcome.x), converged, outcome.value.isfinite())

        fixed = fixed.in_double()
        starts = fresh_starts(to_double(outcome.x), to_double(outcome.multipliers).clamp_min(1e-16))
        fine = general_search(fixed, starts, polish_settings(settings, outcome.multipliers.shape[1]))
        stationary = fine.residual < STATIONARY
        # The history stays that of the search which the user asked for.
        outcome = fine._replace(iterations=outcome.iterations, history=outcome.history)
        result = finished(fixed, outcome, design_at(fixed, fine.x), converged, stationary, kept=stationary)
    attached = with_gradient(problem, result, partial(general_surrogate, fine))
    return replace(result, mse=attached.mse) if problem.backward == "envelope" else attached


def _check_gradients(problem: Problem, settings: Settings) -> None:
    if problem.needs_gradient and is_unrolled(problem, settings.iterations):
        raise ValueError(
            "backward='unroll' cannot unroll the search for rates, an own objective, antenna limits, direct links or "
            "channel errors: use backward='implicit'"
        )
    if problem.backward == "envelope" and isinstance(problem.objective, CovarianceObjective):
        raise ValueError(
            f"backward='envelope' is for objectives of the MSEs, got {problem.objective!r}: use backward='implicit'"
        )
    if unserved_terms(problem[:1].detach()).requires_grad:
        message = "the objective holds tensors that require a gradient, and solve gives them none: detach them"
        warn(GradientWarning(message))
