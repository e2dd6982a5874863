"""GMRES: solving a batch of linear systems from products alone, each to its own stop.

Sources: Y. Saad and M. H. Schultz, "GMRES: a generalized minimal residual algorithm for solving nonsymmetric linear
systems", SIAM Journal on Scientific and Statistical Computing 7, 1986. For the form used here, P. Jiranek and
M. Rozloznik, "Adaptive version of simpler GMRES", Numerical Algorithms 53, 2010.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Operator = Callable[[Tensor], Callable[[Tensor], Tensor]]
"""Given the indices of some systems, the product of their matrices with one vector each."""

_ROUND = 8  # steps between two looks at the residuals
_RETIRE_SHARE = 0.25  # Solved systems leave the batch once they make up this share of it.
_MOST_STEPS = 400
_BASIS_ENTRIES = 2**23  # of the systems that step together, which bounds the memory
_STALLED = 0.98


class _Basis(NamedTuple):
    """`A directions^T = images^T triangle`, with orthonormal `images`. The steps lie along axis 1."""

    directions: Tensor
    images: Tensor
    triangle: Tensor
    amounts: Tensor
    """The right-hand side along each image."""


def gmres(operator: Operator, right: Tensor, goal: Tensor) -> Tensor:
    """Solve `A u = right` for each row, until the residual's length is below `goal` `(n,)` or the steps run out.

    It keeps its whole basis, so the number of steps is at most the rank of `A`, however ill conditioned. A singular `A`
    does no harm if `right` is in its range.
    """
    steps = _ROUND * -(-min(right.shape[1], _MOST_STEPS) // _ROUND)
    solution = torch.zeros_like(right)
    for rows in torch.arange(len(right), device=right.device).split(max(1, _BASIS_ENTRIES // (steps * right.shape[1]))):
        _solve(operator, rows, right[rows], goal[rows].unsqueeze(1), steps, solution)
    return solution


def _solve(operator: Operator, rows: Tensor, residual: Tensor, goal: Tensor, steps: int, solution: Tensor) -> None:
    vectors = len(rows), steps, residual.shape[1]
    basis = _Basis(*map(residual.new_empty, (vectors, vectors, (len(rows), steps, steps), (len(rows), steps, 1))))
    apply, direction = operator(rows), residual
    for step in range(steps):
        residual, direction = _extend(basis, step, apply, residual, direction, goal)
        done = step + 1
        if done % _ROUND:
            continue
        going = (_length(residual) > goal).flatten() & (done < steps)
        count = int(going.sum())
        if count > (1 - _RETIRE_SHARE) * len(rows):
            continue
        weights = torch.linalg.solve_triangular(basis.triangle[:, :done, :done], basis.amounts[:, :done], upper=True)
        solution[rows] = (weights.mT @ basis.directions[:, :done]).squeeze(1)
        if not count:
            return
        kept = going.to(torch.uint8).argsort(descending=True, stable=True)[:count]
        for part in basis:
            part[:count, :done] = part[kept, :done]
        basis = _Basis._make(part[:count] for part in basis)
        rows, residual, direction, goal = (values[kept] for values in (rows, residual, direction, goal))
        apply = operator(rows)


def _extend(
    basis: _Basis, step: int, apply: Callable[[Tensor], Tensor], residual: Tensor, direction: Tensor, goal: Tensor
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
    return residual, residual.where(_length(residual) < _STALLED * before, image)


def _length(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1, keepdim=True)
