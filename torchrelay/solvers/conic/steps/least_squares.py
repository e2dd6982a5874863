"""Min-max least squares under power limits: the form that the relay step and the source step share."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.model.objectives import spread_terms, sum_by_term
from torchrelay.solvers.conic.cvx.embedding import as_operator, as_rows, from_rows
from torchrelay.solvers.conic.cvx.runner import StepRunner
from torchrelay.solvers.conic.cvx.step_shape import StepShape
from torchrelay.solvers.conic.steps.factorizations import null_projector
from torchrelay.solvers.conic.steps.scaling import Quadratics, ScaledStep, scale_projection, scale_step
from torchrelay.utils.tensors import energy

# A row with a smaller multiplier, in its own unit, does not hold the solution in place.
_LEAST_MULTIPLIER = 1e-7


class LeastSquares(NamedTuple):
    """The errors `sum_j |A_kj X_j R_k - C_kj|^2 + floor_k`, under `|X_j|^2 <= 1` and `sum_j |M_j X_j|^2 <= room`.

    All tensors are zero-padded to the largest of `blocks`, the shapes of the `X_j`, and of `streams`, the rows of
    the `A_kj`. Receiver k's error adds to the term `term_of[k]`, and the largest term is minimized.
    """

    blocks: tuple[tuple[int, int], ...]
    streams: tuple[int, ...]
    term_of: tuple[int, ...]
    A: Tensor  # (n, J, blocks, streams, rows)
    C: Tensor  # (n, J, blocks, streams, columns)
    floor: Tensor  # (n, J)
    R: Tensor | None = None  # (n, J, columns, columns)
    M: Tensor | None = None  # (n, blocks, rows, rows)
    room: Tensor | None = None  # (n,)

    def select(self, draws: Tensor) -> "LeastSquares":
        fields: list[Any] = [x[draws] if isinstance(x, Tensor) else x for x in self]
        return LeastSquares(*fields)

    def mask(self) -> Tensor:
        """`(blocks, rows, columns)`: false on the padding of `X`."""
        rows, columns = torch.tensor(self.blocks, device=self.A.device).T[..., None, None]
        row, column = (torch.arange(x.shape[-1], device=x.device) for x in (self.A, self.C))
        return (row.unsqueeze(1) < rows) & (column < columns)


def minimize(runner: StepRunner, task: LeastSquares, start: Tensor) -> tuple[Tensor, Tensor]:
    """Return the minimizer `X`, `(n, blocks, rows, columns)`, and whether it is accurate.

    Often the worst receivers leave part of `X` free. What a solver returns there is an accident, with no derivative,
    so a second solve takes the minimizer nearest to `start`.
    """
    terms, limits = _expand(task, start)
    change, binding, accurate = _solve(runner, task, scale_step(terms, limits), shortest=False)
    X = start + change

    holding, full = binding.split([terms.value.shape[1], limits.value.shape[1]], 1)
    draws = (accurate & ~full[:, : len(task.blocks)].all(1)).nonzero()[:, 0]
    if len(draws):
        free = _free_directions(task.select(draws), holding[draws], full[draws])
        loose = energy(free.detach()).sum(1) > 0.5
        draws, free = draws[loose], free[loose]
    if len(draws):
        fixed = X[draws] - free @ change[draws]
        nearest, found = _nearest(runner, task.select(draws), fixed, X[draws], free, holding[draws], full[draws])
        X = X.index_put((draws[found],), nearest[found])
    # Take back what the solver's tolerance let past the limits.
    return X / energy(X.detach()).clamp_min(1).sqrt()[..., None, None], accurate


def _free_directions(task: LeastSquares, holding: Tensor, full: Tensor) -> Tensor:
    """For each `X_j`, the projector on the changes that none of the binding terms and limits sees."""
    blocks = len(task.blocks)
    seen = [(task.A * spread_terms(holding, task.term_of)[..., None, None, None]).transpose(1, 2).flatten(2, 3)]
    if task.M is not None:
        seen.append(task.M * full[:, -1, None, None, None])
    movable = task.mask()[..., :1] & ~full[:, :blocks, None, None]
    return null_projector(torch.cat(seen, 2)) * movable


def _nearest(
    runner: StepRunner, task: LeastSquares, fixed: Tensor, X: Tensor, free: Tensor, holding: Tensor, full: Tensor
) -> tuple[Tensor, Tensor]:
    """Move from `fixed` along `free`, as little as will bring the other terms and limits within their bounds."""
    terms, limits = _expand(task, fixed, free)
    top = torch.where(holding, terms.value, 0).sum(1, keepdim=True) / holding.sum(1, keepdim=True)
    # The binding rows cannot change, so they are given room to spare.
    terms = terms._replace(value=torch.where(holding, -top, terms.value - top))
    limits = limits._replace(value=torch.where(full, -1, limits.value))
    scaled = scale_projection(terms, limits, energy(X - fixed).sum(1).detach().sqrt())
    task = task._replace(A=task.A @ free.unsqueeze(1), M=None if task.M is None else task.M @ free)
    change, _, found = _solve(runner, task, scaled, shortest=True)
    return fixed + free @ change, found


def _expand(task: LeastSquares, X: Tensor, along: Tensor | None = None) -> tuple[Quadratics, Quadratics]:
    """The objective's terms and the limits' excess as functions of a change of `X`, projected by `along` if given."""
    entries = _entries(task)

    def flat(half_gradient: Tensor) -> Tensor:
        half_gradient = half_gradient if along is None else along.unsqueeze(1) @ half_gradient
        return 2 * as_rows(half_gradient).flatten(2)[..., entries]

    product = task.A @ X.unsqueeze(1)
    residual = (product if task.R is None else product @ task.R.unsqueeze(2)) - task.C
    pull = task.A.mH @ (residual if task.R is None else residual @ task.R.mH.unsqueeze(2))
    curvature = energy(task.A.detach()).amax(-1) / task.A.shape[-2]
    errors = Quadratics(energy(residual).sum(-1) + task.floor, flat(pull), curvature)
    terms = Quadratics(*(sum_by_term(x, task.term_of) for x in errors))

    own = torch.eye(X.shape[1], dtype=torch.bool, device=X.device)[..., None, None]
    excess, pull = energy(X) - 1, own * X.unsqueeze(1)
    if task.M is not None and task.room is not None:
        excess = torch.cat([excess, (energy(task.M @ X).sum(1) - task.room).unsqueeze(1)], 1)
        pull = torch.cat([pull, (task.M.mH @ task.M @ X).unsqueeze(1)], 1)
    return terms, Quadratics(excess, flat(pull), torch.ones_like(excess))


def _solve(
    runner: StepRunner, task: LeastSquares, scaled: ScaledStep, *, shortest: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the change of `X`, which rows bind, and whether the solve was accurate."""
    (draws, receivers, blocks), rows = task.A.shape[:3], tuple(rows for rows, _ in task.blocks)
    term_gains, limit_gains = scaled.gains.tensor_split([max(task.term_of) + 1], 1)
    A = _block_row((task.A * spread_terms(term_gains, task.term_of)[..., None, None, None]).flatten(0, 1), rows)
    operators = as_operator(A).unflatten(0, (draws, receivers))
    factors = [operators[:, k, : 2 * count] for k, count in enumerate(task.streams)]
    if task.R is not None:
        factors += as_rows(task.R).unbind(1)
    factors.append(limit_gains[:, :blocks])
    if task.M is not None:
        factors.append(as_operator(_block_row(task.M, rows) * limit_gains[:, -1:, None]))

    step = StepShape(task.blocks, task.streams, task.term_of, task.R is not None, task.M is not None, shortest)
    (z, multipliers), accurate = runner.run("step_layer", (step, runner.form), *factors, *scaled.rows)
    shape = draws, blocks, 2 * task.A.shape[-1], task.C.shape[-1]
    change = z.new_zeros(shape).flatten(1).index_copy(1, _entries(task), z * scaled.length)
    binding = multipliers.abs() > _LEAST_MULTIPLIER
    return from_rows(change.view(shape)), binding, accurate


def _block_row(blocks: Tensor, widths: tuple[int, ...]) -> Tensor:
    """`(n, blocks, rows, padded width)` to `(n, rows, sum(widths))`, without the padding."""
    return torch.cat([blocks[:, j, :, :width] for j, width in enumerate(widths)], -1)


def _entries(task: LeastSquares) -> Tensor:
    """Where the entries of `z` lie in the flattened `as_rows(X)`."""
    return task.mask().repeat_interleave(2, -2).flatten().nonzero()[:, 0]
