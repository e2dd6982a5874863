"""Min-max least squares under power limits: the form that the relay step and the source step share.

Solvers report success on badly scaled data. At low SNR a step changes the MSE in its last digits, and at high SNR it
hardly moves the design. So a step is stated in the change of the design, and the change, the gain and every constraint
get a unit of their own. The solution does not depend on these units, so they carry no gradient.
"""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchrelay.model.objectives import spread_terms, sum_by_term
from torchrelay.utils.linalg import identity
from torchrelay.utils.tensors import energy, for_draws

RANK_TOLERANCE = 1e-7
# A row with a smaller multiplier, in its own unit, is not an active constraint.
_LEAST_MULTIPLIER = 1e-7
_SHORTEST = 1e-6


class LeastSquares(NamedTuple):
    """The errors `sum_j |A_kj X_j R_k - C_kj|^2 + floor_k`, under `|X_j|^2 <= 1` and `sum_j |M_j X_j|^2 <= room`.

    All tensors are zero-padded to the largest of `blocks`, the shapes of the `X_j`, and of `streams`, the rows of
    the `A_kj`. Receiver k's error adds to the term `term_of[k]`, and the largest term is minimized.
    With `R` there is one block, and `R_k R_k^H = I - U_k U_k^H`.
    """

    blocks: tuple[tuple[int, int], ...]
    streams: tuple[int, ...]
    term_of: tuple[int, ...]
    A: Tensor  # (n, J, blocks, streams, rows)
    C: Tensor  # (n, J, blocks, streams, columns)
    floor: Tensor  # (n, J)
    R: Tensor | None = None  # (n, J, columns, columns)
    U: Tensor | None = None  # (n, J, columns, streams)
    M: Tensor | None = None  # (n, blocks, any, rows)
    room: Tensor | None = None  # (n,)

    def select(self, draws: Tensor) -> "LeastSquares":
        fields: list[Any] = [x[draws] if isinstance(x, Tensor) else x for x in self]
        return LeastSquares(*fields)

    def mask(self) -> Tensor:
        """`(blocks, rows, columns)`: false on the padding of `X`."""
        rows, columns = torch.tensor(self.blocks, device=self.A.device).T[..., None, None]
        row, column = (torch.arange(x.shape[-1], device=x.device) for x in (self.A, self.C))
        return (row.unsqueeze(1) < rows) & (column < columns)


class Quadratics(NamedTuple):
    """m functions `value + 2 <pull, d> + |R(d)|^2` of a change `d`; `curvature` is about `|R(d)|^2 / |d|^2`."""

    value: Tensor  # (n, m)
    pull: Tensor  # (n, m, blocks, rows, columns), half the gradient
    curvature: Tensor  # (n, m)

    def steepness(self) -> Tensor:
        """The length of each gradient."""
        return 2 * torch.view_as_real(self.pull).flatten(2).norm(dim=-1)


class Rows(NamedTuple):
    """The constraints `sum |R_i(z)|^2 + 2 <linear_i, z> + offset_i <= slope_i t`."""

    linear: Tensor
    offset: Tensor
    slope: Tensor


class ScaledStep(NamedTuple):
    """A step in the variable `z = d / length`, with a row for each term of the objective and for each limit.

    Attributes:
        length: `(n, 1)`.
        gains: `(n, terms + limits)`, the factor on the `R` of each row.
        rows: The rest of each row.
        guess: The `z` and the multipliers, up to a factor for each draw, from which a solver may start.
    """

    length: Tensor
    gains: Tensor
    rows: Rows
    guess: tuple[Tensor, Tensor] | None = None


class Step(NamedTuple):
    """A step's minimizer, and whether it is accurate. The rest is where the next step of its kind may start."""

    X: Tensor
    accurate: Tensor
    change: Tensor
    multipliers: Tensor

    def select(self, draws: Tensor) -> "Step":
        return Step(*(x.detach().index_select(0, draws) for x in self))


class Form(Protocol):
    """A way to solve a scaled step."""

    def solve(self, task: LeastSquares, scaled: ScaledStep, *, shortest: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return the change of `X`, each row's multiplier, and `(n,)`, whether they are accurate."""


def minimize(form: Form, task: LeastSquares, start: Tensor, last: Step | None) -> Step:
    """Find the minimizer `X`, `(n, blocks, rows, columns)`, with the `last` step of its kind as a guess.

    Often the worst receivers leave part of `X` free. What a solver returns there is an accident, with no derivative,
    so a second solve takes the minimizer nearest to `start`.
    """
    terms, limits = _expand(task, start)
    scaled = _scale_step(terms, limits)
    if last is not None:
        guess = last.change / scaled.length[..., None, None], last.multipliers / scaled.gains.square()
        scaled = scaled._replace(guess=guess)
    change, multipliers, accurate = form.solve(task, scaled, shortest=False)
    X, active = start + change, multipliers.abs() > _LEAST_MULTIPLIER

    worst, full = active.split([terms.value.shape[1], limits.value.shape[1]], 1)
    draws = (accurate & ~full[:, : len(task.blocks)].all(1)).nonzero()[:, 0]
    if len(draws):
        seen, movable = _seen_directions(task.select(draws), worst[draws], full[draws])
        doubtful = _may_lack_rank(seen.detach(), movable)
        draws, seen, movable = draws[doubtful], seen[doubtful], movable[doubtful]
    if len(draws):
        free = (identity(seen.shape[-1], seen) - torch.linalg.pinv(seen, rtol=RANK_TOLERANCE) @ seen) * movable
        loose = energy(free.detach()).sum(1) > 0.5
        draws, free = draws[loose], free[loose]
    if len(draws):
        fixed = X[draws] - free @ change[draws]
        nearest, found = _nearest(form, task.select(draws), fixed, X[draws], free, worst[draws], full[draws])
        X = X.index_put((draws[found],), nearest[found])
    # Take back what the solver's tolerance let past the limits.
    X = X / energy(X.detach()).clamp_min(1).sqrt()[..., None, None]
    # A step that was not solved is no guide to the next.
    change = change.where(for_draws(accurate, change), 0)
    return Step(X, accurate, change, multipliers.where(accurate.unsqueeze(1), 1) * scaled.gains.square())


def _seen_directions(task: LeastSquares, worst: Tensor, full: Tensor) -> tuple[Tensor, Tensor]:
    """For each `X_j`, unit rows that span the changes which an active term or limit sees, and which rows can move."""
    parts = [(task.A * spread_terms(worst, task.term_of)[..., None, None, None]).transpose(1, 2).flatten(2, 3)]
    if task.M is not None:
        parts.append(task.M * full[:, -1, None, None, None])
    seen = torch.cat(parts, 2)
    # Each row counts, however small, unless it is zero.
    lengths = torch.view_as_real(seen.detach()).flatten(-2).norm(dim=-1, keepdim=True)
    seen = seen * torch.where(lengths > 1e-12 * lengths.amax(-2, keepdim=True), 1 / lengths, 0)
    return seen, task.mask()[..., :1] & ~full[:, : len(task.blocks), None, None]


def _may_lack_rank(seen: Tensor, movable: Tensor) -> Tensor:
    """`(n,)`: false where `seen` plainly leaves no direction free, which spares most draws an SVD."""
    gram = seen.mH @ seen
    gram.diagonal(dim1=-2, dim2=-1).add_(torch.where(movable[..., 0], -1e3 * RANK_TOLERANCE**2, 1))
    return torch.linalg.cholesky_ex(gram).info.ne(0).any(1)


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

    def project(pull: Tensor) -> Tensor:
        return pull if along is None else along.unsqueeze(1) @ pull

    product = task.A @ X.unsqueeze(1)
    residual = (product if task.R is None else product @ task.R.unsqueeze(2)) - task.C
    pull = task.A.mH @ (residual if task.R is None else residual @ task.R.mH.unsqueeze(2))
    curvature = energy(task.A.detach()).amax(-1) / task.A.shape[-2]
    errors = Quadratics(energy(residual).sum(-1) + task.floor, project(pull), curvature)
    terms = Quadratics(*(sum_by_term(x, task.term_of) for x in errors))

    own = torch.eye(X.shape[1], dtype=torch.bool, device=X.device)[..., None, None]
    excess, pull = energy(X) - 1, own * X.unsqueeze(1)
    if task.M is not None and task.room is not None:
        load = task.M @ X
        excess = torch.cat([excess, (energy(load).sum(1) - task.room).unsqueeze(1)], 1)
        pull = torch.cat([pull, (task.M.mH @ load).unsqueeze(1)], 1)
    return terms, Quadratics(excess, project(pull), torch.ones_like(excess))


def _scale_step(terms: Quadratics, limits: Quadratics) -> ScaledStep:
    """Scale the problem of minimizing the largest of `terms` while `limits` stay at or below 0."""
    with torch.no_grad():
        steepness = terms.steepness()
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
    return (length * limits.steepness()).maximum(-limits.value).maximum(_SHORTEST * length)


def _scaled(rows: Quadratics, length: Tensor, unit: Tensor, slope: Tensor) -> ScaledStep:
    linear = rows.pull * (length / unit)[..., None, None, None]
    return ScaledStep(length, length * unit.rsqrt(), Rows(linear, rows.value / unit, slope))


@torch.no_grad()
def term_units(value: Tensor, reach: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the largest term, each term's unit and its `slope`, given how far a step can move each term."""
    top, worst = value.max(1, keepdim=True)
    gain = reach.gather(1, worst).maximum(1e-12 * top.abs()).clamp_min(1e-30)
    unit = reach.maximum(top - value).maximum(gain)
    return top, unit, gain / unit
