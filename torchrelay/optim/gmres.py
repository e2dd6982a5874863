"""GMRES: solving a batch of linear systems from products alone, each to its own stop.

Sources: Y. Saad and M. H. Schultz, "GMRES: a generalized minimal residual algorithm for solving nonsymmetric linear
systems", SIAM Journal on Scientific and Statistical Computing 7, 1986. For the form used here, P. Jiranek and
M. Rozloznik, "Adaptive version of simpler GMRES", Numerical Algorithms 53, 2010.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

Product = Callable[[Tensor], Tensor]
Operator = Callable[[Tensor], Product]
"""Given the indices of some systems, the product of their matrices with one vector each."""

LEAST_SENSITIVITY = 10
"""A short basis may not yet have met the directions in which `A` is smallest."""

ROUND = 8  # steps between two looks at the residuals
_RETIRE_SHARE = 0.4  # Solved systems leave the batch once they make up this share of it.
_MOST_STEPS = 400
_BASIS_ENTRIES = 2**23  # of the systems that step together, which bounds the memory
STALLED = 0.98


class _Basis(NamedTuple):
    """`A directions^T = images^T triangle`, with orthonormal `images`. The steps lie along axis 1."""

    directions: Tensor
    images: Tensor
    triangle: Tensor
    amounts: Tensor
    """The right-hand side along each image."""


def gmres(operator: Operator, right: Tensor, goal: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
    """Solve `A u = right` for each row, of length at most 1. Return `u`, and `(n,)` its *sensitivity*.

    That is the relative error in `u` for each unit of residual, estimated from `A^-1 u` within the basis. A system is
    solved once its residual is below `goal` or its error below `tolerance`, both `(n,)`, or when the steps run out.

    It keeps its whole basis, so the number of steps is at most the rank of `A`, however ill conditioned. A singular `A`
    does no harm if `right` is in its range.
    """
    steps = most_steps(right.shape[1])
    groups = torch.arange(len(right), device=right.device).split(max(1, _BASIS_ENTRIES // (steps * right.shape[1])))
    solution, sensitivity = torch.zeros_like(right), right.new_zeros(len(right))
    for group in groups:
        for rows, *found in _solve(operator, group, right[group], goal[group, None], tolerance[group, None], steps):
            solution[rows], sensitivity[rows] = found
    return solution, sensitivity


def most_steps(size: int) -> int:
    return ROUND * -(-min(size, _MOST_STEPS) // ROUND)


def _solve(
    operator: Operator, rows: Tensor, residual: Tensor, goal: Tensor, tolerance: Tensor, steps: int
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield the systems that are still in the batch, with their solutions and sensitivities, whenever some leave."""
    vectors = len(rows), steps, residual.shape[1]
    basis = _Basis(*map(residual.new_empty, (vectors, vectors, (len(rows), steps, steps), (len(rows), steps, 1))))
    apply, direction, sensitivity = operator(rows), residual, torch.full_like(goal, LEAST_SENSITIVITY)
    for step in range(steps):
        residual, direction = _extend(basis, step, apply, residual, direction, goal)
        done, most = step + 1, (1 - _RETIRE_SHARE) * len(rows)
        if done % ROUND or (done < steps and (_length(residual) > goal.maximum(tolerance / sensitivity)).sum() > most):
            continue
        u = _combine(basis, done, basis.amounts[:, :done])
        growth = _length(_combine(basis, done, basis.images[:, :done] @ u.unsqueeze(2))) / _length(u).square()
        sensitivity = growth.nan_to_num(0).clamp_min(LEAST_SENSITIVITY)
        yield rows, u, sensitivity[:, 0]
        going = (_length(residual) > goal.maximum(tolerance / sensitivity)).flatten() & (done < steps)
        count = int(going.sum())
        if not count:
            return
        kept = going.to(torch.uint8).argsort(descending=True, stable=True)[:count]
        for part in basis:
            part[:count, :done] = part[kept, :done]
        basis = _Basis._make(part[:count] for part in basis)
        state = rows, residual, direction, goal, tolerance, sensitivity
        rows, residual, direction, goal, tolerance, sensitivity = (values[kept] for values in state)
        apply = operator(rows)


def _combine(basis: _Basis, done: int, amounts: Tensor) -> Tensor:
    """The vector whose product with `A` has these `amounts` of the images."""
    weights = torch.linalg.solve_triangular(basis.triangle[:, :done, :done], amounts, upper=True)
    return (weights.mT @ basis.directions[:, :done]).squeeze(1)


def _extend(
    basis: _Basis, step: int, apply: Product, residual: Tensor, direction: Tensor, goal: Tensor
) -> tuple[Tensor, Tensor]:
    """Add `direction` to the basis, or zero for a solved system. Return the new residual and the next direction."""
    before = _length(residual)
    direction = (direction / _length(direction)).where(before > goal, 0)
    image, earlier = apply(direction).unsqueeze(1), basis.images[:, :step]
    overlaps = image @ earlier.mT
    image = image.baddbmm(overlaps, earlier, alpha=-1).squeeze(1)
    length = _length(image)
    length = length.where(length > 0, 1)
    image = image / length
    amount = (image * residual).sum(1, keepdim=True)
    basis.directions[:, step], basis.images[:, step], basis.amounts[:, step] = direction, image, amount
    basis.triangle[:, : step + 1, step] = torch.cat([overlaps.squeeze(1), length], 1)
    residual = residual - amount * image
    # The residual is the better conditioned direction, unless it is nearly the last one again.
    return residual, residual.where(_length(residual) < STALLED * before, image)


def _length(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1, keepdim=True)
