"""The one way from a formulation to its optimum: the search that a backward mode calls for, and its polish."""

import torch
from torch import Tensor

from torchrelay.optim.backward import Differentiable, Found
from torchrelay.optim.implicit import STATIONARY, polish
from torchrelay.optim.momentum import momentum
from torchrelay.optim.race import better, searched
from torchrelay.optim.search import Outcome, Settings

BACKWARD_MODES = "implicit", "envelope", "unroll"
MOST_UNROLLED = 200
"""A larger budget stands for the optimum, where the derivative of the iterations is the implicit one."""

_LOOSEST_TOLERANCE = 1e-2
# A search that did not stop by itself has settled if its residual, and its gain over the last iterations, are small.
_SETTLED, _LAST_ITERATIONS = 2e-3, 10


def unrolls(backward: str, iterations: int) -> bool:
    return backward == "unroll" and iterations <= MOST_UNROLLED


def optimize(
    formulation: Differentiable, settings: Settings, restarts: int | None, backward: str, recording: bool
) -> Found:
    """Search each draw. Unless the search is unrolled, `backward.with_gradient` then gives its results their graph.

    What is unrolled runs alike with and without a gradient, so that a model is used as it was trained.
    """
    if unrolls(backward, settings.iterations):
        outcome = _unrolled(formulation, range(1 + (restarts or 0)), settings)
        converged = outcome.converged(settings)
        if formulation.without_init() is not formulation:
            converged = converged & ~formulation.doubts_init(outcome)
        return Found(formulation, outcome, settings, converged, outcome.value.isfinite(), unrolled=True)

    with torch.no_grad():
        rough = searched(formulation, settings, restarts)
        converged = rough.converged(settings)
    if backward == "envelope" or (backward == "implicit" and not recording):
        reliable = _is_near_optimal(rough, converged) if recording else rough.value.isfinite()
        return Found(formulation, rough, settings, converged, reliable)

    exact = formulation.in_double()
    fine = polish(exact, rough, settings)
    device = fine.x.device
    reliable = _is_near_optimal(rough, converged).to(device) | _is_near_optimal(fine, fine.residual < STATIONARY)
    # The history stays that of the search which the user asked for.
    outcome = fine._replace(iterations=rough.iterations.to(device), history=rough.history.to(device))
    return Found(exact, outcome, settings, converged.to(device), reliable, polished=True)


def _unrolled(formulation: Differentiable, numbers: range, settings: Settings) -> Outcome:
    """The best of these starts under the search that autograd can follow."""
    best = None
    for number in numbers:
        best = better(len(formulation), momentum(formulation, formulation.smooth_starts(number), settings), best)
    assert best is not None
    return best


def _is_near_optimal(outcome: Outcome, converged: Tensor) -> Tensor:
    earlier = outcome.iterations - _LAST_ITERATIONS
    gain = outcome.history.gather(1, earlier.clamp_min(0).unsqueeze(1)).squeeze(1) - outcome.value
    settled = (earlier >= 0) & (gain <= _SETTLED * outcome.size) & (outcome.residual < _SETTLED)
    return outcome.value.isfinite() & (settled | (converged & (outcome.residual < _LOOSEST_TOLERANCE)))
