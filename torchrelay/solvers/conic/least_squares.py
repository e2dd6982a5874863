"""Min-max least squares under power limits: the form that the relay step and the source step share.

Solvers report success on badly scaled data. At low SNR a step changes the MSE in its last digits, and at high SNR it
hardly moves the design. So a step is stated in the change of the design, and the change, the gain and every constraint
get a unit of their own. The solution does not depend on these units, so they carry no gradient.
"""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchrelay.model.objectives import spread_terms, sum_by_term
from torchrelay.utils.tensors import energy

RANK_TOLERANCE = 1e-7
# A row with a smaller multiplier, in its own unit, is not an active constraint.
_LEAST_MULTIPLIER = 1e-7
_SHORTEST = 1e-6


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

    def entries(self) -> Tensor:
        """Where the entries of `z` lie in the flattened `as_rows(X)`."""
        return self.mask().repeat_interleave(2, -2).flatten().nonzero()[:, 0]


class Quadratics(NamedTuple):
    """m functions `value + gradient . d + |R(d)|^2` of a real vector `d`; `curvature` is about `|R(d)|^2 / |d|^2`."""

    value: Tensor  # (n, m)
    gradient: Tensor  # (n, m, len(d))
    curvature: Tensor  # (n, m)


class Rows(NamedTuple):
    """The parameters of the constraints `sum |R_i(z)|^2 + linear_i z + offset_i <= slope_i t` of `programs.py`."""

    linear: Tensor
    offset: Tensor
    slope: Tensor


class ScaledStep(NamedTuple):
    """A step in the variable `z = d / length`, with a row for each term of the objective and for each limit.

    Attributes:
        length: `(n, 1)`.
        gains: `(n, terms + limits)`, the factor on the `R` of each row.
        rows: The rest of each row.
    """

    length: Tensor
    gains: Tensor
    rows: Rows


class Form(Protocol):
    """A way to solve a scaled step."""

    def solve(self, task: LeastSquares, scaled: ScaledStep, *, shortest: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return the change of `X`, each row's multiplier, and `(n,)`, whether they are accurate."""


def minimize(form: Form, task: LeastSquares, start: Tensor) -> tuple[Tensor, Tensor]:
    """Return the minimizer `X`, `(n, blocks, rows, columns)`, and whether it is accurate.

    Often the worst receivers leave part of `X` free. What a solver returns there is an accident, with no derivative,
    so a second solve takes the minimizer nearest to `start`.
    """
    terms, limits = _expand(task, start)
    change, multipliers, accurate = form.solve(task, _scale_step(terms, limits), shortest=False)
    X, active = start + change, multipliers.abs() > _LEAST_MULTIPLIER

    worst, full = active.split([terms.value.shape[1], limits.value.shape[1]], 1)
    draws = (accurate & ~full[:, : len(task.blocks)].all(1)).nonzero()[:, 0]
    if len(draws):
        free = _free_directions(task.select(draws), worst[draws], full[draws])
        loose = energy(free.detach()).sum(1) > 0.5
        draws, free = draws[loose], free[loose]
    if len(draws):
        fixed = X[draws] - free @ change[draws]
        nearest, found = _nearest(form, task.select(draws), fixed, X[draws], free, worst[draws], full[draws])
        X = X.index_put((draws[found],), nearest[found])
    # Take back what the solver's tolerance let past the limits.
    return X / energy(X.detach()).clamp_min(1).sqrt()[..., None, None], accurate


def _free_directions(task: LeastSquares, worst: Tensor, full: Tensor) -> Tensor:
    """For each `X_j`, the projector on the changes that none of the active terms and limits sees."""
    blocks = len(task.blocks)
    seen = [(task.A * spread_terms(worst, task.term_of)[..., None, None, None]).transpose(1, 2).flatten(2, 3)]
    if task.M is not None:
        seen.append(task.M * full[:, -1, None, None, None])
    movable = task.mask()[..., :1] & ~full[:, :blocks, None, None]
    return _null_projector(torch.cat(seen, 2)) * movable


def _null_projector(A: Tensor) -> Tensor:
    """The projector on the null space of `A`. Each row counts, however small, unless it is zero."""
    lengths = A.detach().norm(dim=-1, keepdim=True)
    A = A * torch.where(lengths > 1e-12 * lengths.amax(-2, keepdim=True), 1 / lengths, 0)
    eye = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)
    return eye - torch.linalg.pinv(A, rtol=RANK_TOLERANCE) @ A


def _nearest(
    form: Form, task: LeastSquares, fixed: Tensor, X: Tensor, free: Tensor, worst: Tensor, full: Tensor
) -> tuple[Tensor, Tensor]:
    """Move from `fixed` along `free`, as little as will bring the other terms and limits within their bounds."""
    terms, limits = _expand(task, fixed, free)
    top = torch.where(worst, terms.value, 0).sum(1, keepdim=True) / worst.sum(1, keepdim=True)
    # The active rows cannot change, so they are given room to spare.
    terms = terms._replace(value=torch.where(worst, -top, terms.value - top))
    limits = limits._replace(value=torch.where(full, -1, limits.value))
    scaled = _scale_projection(terms, limits, energy(X - fixed).sum(1).detach().sqrt())
    task = task._replace(A=task.A @ free.unsqueeze(1), M=None if task.M is None else task.M @ free)
    change, _, found = form.solve(task, scaled, shortest=True)
    return fixed + free @ change, found


def _expand(task: LeastSquares, X: Tensor, along: Tensor | None = None) -> tuple[Quadratics, Quadratics]:
    """The objective's terms and the limits' excess as functions of a change of `X`, projected by `along` if given."""
    entries = task.entries()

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


def _scale_step(terms: Quadratics, limits: Quadratics) -> ScaledStep:
    """Scale the problem of minimizing the largest of `terms` while `limits` stay at or below 0."""
    with torch.no_grad():
        steepness = terms.gradient.norm(dim=-1)
        length = (steepness / terms.curvature).gather(1, terms.value.argmax(1, keepdim=True))
        length = length.nan_to_num(1).clamp(_SHORTEST, 1)
    top, unit, slope = term_units(terms.value, length * steepness)
    rows = _join(terms._replace(value=terms.value - top), limits)
    limit_unit = _limit_units(limits, length)
    return _scaled(rows, length, torch.cat([unit, limit_unit], 1), torch.cat([slope, 0 * limit_unit], 1))


def _scale_projection(terms: Quadratics, limits: Quadratics, length: Tensor) -> ScaledStep:
    """Scale the problem of finding the shortest `d`, of about `length`, that keeps all functions at or below 0."""
    rows, length = _join(terms, limits), length.detach().clamp_min(_SHORTEST).unsqueeze(1)
    unit = _limit_units(rows, length)
    return _scaled(rows, length, unit, torch.zeros_like(unit))


def _join(terms: Quadratics, limits: Quadratics) -> Quadratics:
    return Quadratics(*(torch.cat(parts, 1) for parts in zip(terms, limits, strict=True)))


@torch.no_grad()
def _limit_units(limits: Quadratics, length: Tensor) -> Tensor:
    return (length * limits.gradient.norm(dim=-1)).maximum(-limits.value).maximum(_SHORTEST * length)


def _scaled(rows: Quadratics, length: Tensor, unit: Tensor, slope: Tensor) -> ScaledStep:
    linear = rows.gradient * (length / unit)[..., None]
    return ScaledStep(length, length * unit.rsqrt(), Rows(linear, rows.value / unit, slope))


@torch.no_grad()
def term_units(value: Tensor, reach: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the largest term, each term's unit and its `slope`, given how far a step can move each term."""
    top, worst = value.max(1, keepdim=True)
    gain = reach.gather(1, worst).maximum(1e-12 * top.abs()).clamp_min(1e-30)
    unit = reach.maximum(top - value).maximum(gain)
    return top, unit, gain / unit


def as_rows(X: Tensor) -> Tensor:
    """`(..., rows, columns)` to `(..., 2 rows, columns)`, with each row's real part above its imaginary part."""
    return torch.stack([X.real, X.imag], -2).flatten(-3, -2)
