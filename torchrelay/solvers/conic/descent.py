"""Repeat an iteration until the objective stops falling. Each draw stops on its own, and none gets worse."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.solution import Status
from torchrelay.utils.tensors import for_draws

# What an iteration changes: `(B, F)`, or `(B,)` for the first hop alone.
Matrices = tuple[Tensor, ...]

# Objectives this close are equal within the accuracy of a step.
_TIE = 1e-9
# The default stop. At ordinary SNR it ends about where the paper's absolute 1e-3 does.
_RELATIVE_FALL = 1e-3
_ROUNDING = 1e-14


class Descent(NamedTuple):
    """Where a descent ended. `accurate` tells whether all of a draw's steps were solved to tolerance."""

    design: Matrices
    status: Tensor
    iterations: Tensor
    history: Tensor
    accurate: Tensor


def descend(
    problem: Problem,
    design: Matrices,
    errors: Callable[..., Tensor],
    advance: Callable[..., tuple[Matrices, Tensor]],
    max_iterations: int,
    tolerance: float | None,
) -> Descent:
    """Repeat `advance(problem, *design)` until the objective of `errors(problem, *design)` stops falling.

    `tolerance` is the absolute fall at which a draw stops; with None, `_negligible_fall` decides.
    A draw that stops after an inaccurate step has not shown that it converged, and counts as failed.
    """
    active = torch.arange(len(problem), device=problem.H.device)
    status, iterations = torch.full_like(active, Status.MAX_ITERATIONS), torch.zeros_like(active)
    accurate = torch.ones_like(active, dtype=torch.bool)
    with torch.no_grad():
        history = [problem.value(errors(problem, *design))]
    while len(active) and len(history) <= max_iterations:
        part, old, before = problem[active], tuple(x[active] for x in design), history[-1][active]
        new, solved = advance(part, *old)
        with torch.no_grad():
            mse = errors(part, *new)
            after = part.value(mse)
            negligible = _negligible_fall(part, mse) if tolerance is None else tolerance
        kept = (keep_better(x, y, before, after) for x, y in zip(old, new, strict=True))
        design = tuple(whole.index_put((active,), x) for whole, x in zip(design, kept, strict=True))
        history.append(history[-1].index_put((active,), before.fmin(after)))

        solved = solved & after.isfinite()
        moving = before - after > negligible
        accurate[active] &= solved
        iterations[active] += 1
        status[active[~moving & solved]] = Status.CONVERGED
        status[active[~moving & ~solved]] = Status.FAILED
        active = active[moving]
    return Descent(design, status, iterations, torch.stack(history, -1), accurate)


def _negligible_fall(problem: Problem, mse: Tensor) -> Tensor:
    """`(n,)`: a small share of how far the errors of the largest term lie from the nearer end of their range.

    An MSE runs from 0 to the stream count. So this follows the error at high SNR and the gain at low SNR, and a
    receiver that gets nothing adds nothing.
    """
    objective, topology = problem.objective, problem.topology
    distances = mse.minimum(mse.new_tensor(topology.streams) - mse)
    value, largest = objective.terms(problem.weights * mse, topology).max(1, keepdim=True)
    scale = objective.terms(problem.weights * distances, topology).gather(1, largest)
    return (_RELATIVE_FALL * scale).maximum(_ROUNDING * value).squeeze(1)


def keep_better(old: Tensor, new: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Take `new` for the draws whose objective did not rise, and `old` for the rest, those with NaN included.

    Where rounding alone makes `new` worse, any change of the data would make it win, so it keeps its gradient.
    """
    before, after = for_draws(before, old), for_draws(after, old)
    if new.requires_grad:
        old = torch.where(after <= before * (1 + _TIE), old.detach() + (new - new.detach()), old)
    return torch.where(after <= before, new, old)
