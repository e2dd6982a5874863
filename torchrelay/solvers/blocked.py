"""Users whom no design can serve, such as those with no path to the relay.

Their error stays at its ceiling. Left in the objective, it would hold a search still, or have it give up all other
users for a gain in the last digits.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchrelay.model.objectives import FUNCTION
from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.solvers.base import Result
from torchrelay.utils.tensors import energy

LEAST_REACH = 1e-3
_MOST_LAG = 10**-7.5


def blocked_receivers(problem: Problem) -> Tensor:
    """`(n, J)`: the receivers with weight whose NMSE no design can lower by `LEAST_REACH`, and whose two hops together
    lie over 75 dB below those of the best placed one. So a network is not blocked for being weak as a whole.

    With the gains `a` and `b` of its two hops, a receiver's MSE cannot fall by more than `min(a, b, a b)`.
    """
    # A user's own objective has no weights by which to leave a receiver out.
    wanted = (problem.weights > 0) & (problem.objective != FUNCTION)
    both = problem.gains.prod(1) * wanted
    reach = problem.gains.amin(1).minimum(both) / both.new_tensor(problem.topology.streams)
    if problem.extras.direct is not None:
        reach = reach + energy(problem.extras.direct.detach().diagonal(dim1=1, dim2=2).movedim(-1, 1))
    return wanted & (reach < LEAST_REACH) & (both < _MOST_LAG * both.amax(1, keepdim=True))


def serving_the_rest(problem: Problem, design: Callable[[Problem], Result]) -> Result:
    """Run `design` with no weight on the blocked receivers. The history comes back as that of the whole objective."""
    blocked = blocked_receivers(problem)
    if not blocked.any():
        return design(problem)
    rest = replace(problem, weights=problem.weights.masked_fill(blocked, 0))
    result = design(rest)
    assert result.history is not None and result.W is not None and result.mse is not None
    found = ScoredDesign(result.B, result.F, result.W, result.mse)
    whole, part = (each.score(found).unsqueeze(1).to(result.history) for each in (problem, rest))
    one_term = problem.objective.proxy(problem.weights, problem.topology)[0].term_count(problem.topology) == 1
    history = result.history + (whole - part) if one_term else result.history.maximum(whole)
    return replace(result, history=torch.where(blocked.any(1, keepdim=True), history, result.history))
