"""The form `"dual"`: a convex step solved through its Lagrange dual, for all draws at once, in torch.

A scaled step has m convex quadratics, one for each term of the objective and one for each limit:

    minimize t    subject to    q_i(D) = offset_i + 2 <g_i, D> + <D, Q_i D> <= slope_i t

For multipliers `z >= 0` with `slope . z = 1`, the Lagrangian is least at `D = -K^-1 sum_i z_i g_i`, where
`K = sum_i z_i Q_i`. There the dual function has the gradient `q(D)` and the Hessian `-2 <g_a(D), K^-1 g_b(D)>`, with
`g_i(D) = g_i + Q_i D`. So a Newton step takes one small Cholesky factor for each block of `D`, and a system of order m.
`D` moves along with `z`, by the same Newton step: recomputing it from `z` makes the iteration cycle at high SNR.

The iteration is that of S. Mehrotra, "On the implementation of a primal-dual interior point method", SIAM J. Optim.,
1992. The gradient comes from the optimality conditions, as in B. Amos and J. Z. Kolter, "OptNet", ICML 2017.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrelay.model.objectives import spread_terms, sum_by_term
from torchrelay.solvers.conic.least_squares import LeastSquares, ScaledStep
from torchrelay.utils.linalg import identity
from torchrelay.utils.tensors import for_draws

_MAX_ITERATIONS = 80
# Errors in the step's own units: where a draw stops, and what still counts as solved if rounding keeps it from there.
_TOLERANCE, _ACCURATE = 1e-9, 1e-7
# A row is settled as active or not once the smaller of its slack and its multiplier is this share of the larger. That
# one aims no lower than the second value, or rounding would throw `D` about in directions that no active row sees.
_SETTLED, _LEAST = 1e-4, 1e-11
# Relative shifts of the diagonals, which keep the Newton system definite where the solution is not unique.
_RIDGE, _ADJOINT_RIDGE = 1e-14, 1e-10
_REFINEMENTS = 2
# A gradient that misses its equations by more, or grows by more in one scaled step, is not passed on.
_ADJOINT_RESIDUAL, _MAX_AMPLIFICATION = 1e-5, 1e8


class DualForm:
    """Solves steps on their own device. A draw that breaks down gets NaN, in its solution or in its gradient."""

    def solve(self, task: LeastSquares, scaled: ScaledStep, *, shortest: bool) -> tuple[Tensor, Tensor, Tensor]:
        program = _state_program(task, scaled, shortest)
        guess = scaled.guess or (torch.zeros_like(program.g[:, :, 0]), torch.ones_like(program.slope))
        with torch.inference_mode():  # It makes each small operation cheaper.
            point, error = _interior_point(program.detach(), *guess)
        D, z, s, t = (x.clone() for x in point)
        if program.g.requires_grad:
            values, gradients = program.evaluate(D)
            D = _Solution.apply(program.detach(), _Point(D, z, s, t), program.combine(z, gradients), values)
        return D * scaled.length[..., None, None], z, error < _ACCURATE


class _Program(NamedTuple):
    """The m quadratics, or rows. Each block of `D` lists only the p rows that it enters: all but the others' limits.

    One-way, `Q_i D` is `Q[i] @ D`. Two-way, the signal that a receiver cancels takes `v tr(v^H D)` off that, for each
    of its matrices `v` in `V`.
    """

    offset: Tensor  # (n, m)
    slope: Tensor  # (n, m)
    g: Tensor  # (n, blocks, p, rows, columns)
    Q: Tensor  # (n, blocks, p, rows, rows)
    V: Tensor | None  # (n, J, streams^2, rows, columns)
    term_of: tuple[int, ...]
    places: Tensor  # (blocks * p, m): 1 where an entry of the blocks' lists is that row

    def select(self, draws: Tensor) -> "_Program":
        arrays: list[Any] = [x if x is None else x.index_select(0, draws) for x in self[:5]]
        arrays += self[5:]
        return _Program(*arrays)

    def detach(self) -> "_Program":
        fields: list[Any] = [x.detach() if isinstance(x, Tensor) else x for x in self]
        return _Program(*fields)

    def products(self, D: Tensor) -> Tensor:
        """`Q_i D`, shaped like `g`."""
        products = (self.Q.flatten(2, 3) @ D).view(self.g.shape)
        if self.V is not None:
            V = self.V.flatten(3)
            seen = (D.flatten(2).conj() @ V.flatten(1, 2).mT).view(*V.shape[:2], 1, -1).conj()
            cancelled = sum_by_term(seen @ V, self.term_of)
            products[:, 0, : cancelled.shape[1]] -= cancelled.view(len(D), -1, *D.shape[2:])
        return products

    def evaluate(self, D: Tensor) -> tuple[Tensor, Tensor]:
        """`q_i(D)` and `g_i(D)`."""
        gradients = self.products(D).add_(self.g)
        return self.offset + self.inner(self.g, D) + self.inner(gradients, D), gradients

    def combine(self, z: Tensor, stack: Tensor) -> Tensor:
        """`sum_i z_i stack_i`, for a stack `(n, blocks, p, ., .)`."""
        draws, blocks, count, *shape = stack.shape
        total = (z @ self.places.T).view(-1, 1, count).bmm(_vectors(stack, count))
        return torch.view_as_complex(total.view(draws, blocks, *shape, 2))

    def inner(self, stack: Tensor, D: Tensor) -> Tensor:
        """`(n, m)`: `<stack_i, D>`."""
        return _vectors(D, 1).bmm(_vectors(stack, stack.shape[2]).mT).view(stack.shape[0], -1) @ self.places


def _vectors(stack: Tensor, count: int) -> Tensor:
    """`(n * blocks, count, entries)`: each block's `count` matrices as real vectors."""
    return torch.view_as_real(stack).reshape(stack.shape[0] * stack.shape[1], count, -1)


def _state_program(task: LeastSquares, scaled: ScaledStep, shortest: bool) -> _Program:
    """The quadratics of a scaled step. `shortest` adds `|D|^2 <= t`."""
    (linear, offset, slope), gains, terms = scaled.rows, scaled.gains, max(task.term_of) + 1
    eye = identity(task.A.shape[-1], task.A).expand(len(gains), len(task.blocks), 1, -1, -1)
    grams = [sum_by_term(task.A.mH @ task.A, task.term_of).transpose(1, 2), eye]
    if task.M is not None:
        grams.append((task.M.mH @ task.M).unsqueeze(2))
    if shortest:
        grams.append(eye)
        linear, offset = (torch.cat([x, torch.zeros_like(x[:, :1])], 1) for x in (linear, offset))
        slope, gains = (pad(x, (0, 1), value=1) for x in (slope, gains))
    blocks, count = range(len(task.blocks)), slope.shape[1]
    lists = [[*range(terms), terms + j, *range(terms + len(blocks), count)] for j in blocks]
    rows = torch.tensor(lists, device=slope.device)
    g = linear[:, rows, rows[:, terms, None] - terms].contiguous()
    Q = torch.cat(grams, 2) * gains[:, rows, None, None].square()
    V = None
    if task.U is not None:
        A = task.A[:, :, 0] * spread_terms(gains[:, :terms], task.term_of)[..., None, None]
        V = (A.conj()[:, :, :, None, :, None] * task.U.mH[:, :, None, :, None, :]).flatten(2, 3).contiguous()
    return _Program(offset, slope, g, Q, V, task.term_of, identity(count, slope)[rows.flatten()])


class _Point(NamedTuple):
    """An iterate."""

    D: Tensor  # (n, blocks, rows, columns)
    z: Tensor  # (n, m), the multipliers
    s: Tensor  # (n, m), the slacks
    t: Tensor  # (n, 1)

    def unsettled(self) -> Tensor:
        """`(n, 1)`: whether a row may be active or not. That hardly affects the value, but it decides the gradient."""
        return (self.z.minimum(self.s) > _SETTLED * self.z.maximum(self.s)).any(1, keepdim=True)


def _interior_point(program: _Program, D: Tensor, z: Tensor) -> tuple[_Point, Tensor]:
    """From a guess, return each draw's last iterate and its error `(n,)`. A draw leaves the batch when it is done."""
    values, gradients = program.evaluate(D)
    z = z / (z * program.slope).sum(1, keepdim=True)
    t = (z * values).sum(1, keepdim=True)
    # The worse the guess fits, the further from the boundary it starts.
    error = _error(program, z, t, values, gradients)
    margin = (error / 4).clamp(1e-6, 0.1)
    point = _Point(D, z + margin, (program.slope * t - values).clamp_min(0) + margin, t)

    draws, finished = torch.arange(len(z), device=z.device), []
    for iteration in range(1, _MAX_ITERATIONS + 1):
        point = _predict_and_correct(program, point, values, gradients)
        values, gradients = program.evaluate(point.D)
        before, error = error, _error(program, point.z, point.t, values, gradients)
        going = (error > _ACCURATE) | torch.where(error > _TOLERANCE, error < before, point.unsettled())
        left = going.nonzero()[:, 0]
        if iteration == _MAX_ITERATIONS or not len(left):
            break
        if len(left) < len(draws):
            done = (~going).nonzero()[:, 0]
            finished.append([x.index_select(0, done) for x in (draws, error, *point)])
            program, point = program.select(left), _Point(*(x.index_select(0, left) for x in point))
            draws, error, values, gradients = (x.index_select(0, left) for x in (draws, error, values, gradients))
    if finished:
        draws, *results = map(torch.cat, zip(*finished, (draws, error, *point), strict=True))
        order = draws.argsort()
        error, point = results[0][order], _Point(*(x.index_select(0, order) for x in results[1:]))
    return point, error[:, 0]


def _error(program: _Program, z: Tensor, t: Tensor, values: Tensor, gradients: Tensor) -> Tensor:
    """`(n, 1)`: the largest residual of the optimality conditions."""
    stationarity, excess = torch.view_as_real(program.combine(z, gradients)).flatten(1), values - program.slope * t
    return torch.cat([stationarity.abs(), excess, -z * excess], 1).amax(1, keepdim=True)


def _predict_and_correct(program: _Program, point: _Point, values: Tensor, gradients: Tensor) -> _Point:
    """One iteration: a trial move toward `z s = 0` shows how far the real one may aim."""
    D, z, s, t = point
    system, gaps, residual = _NewtonSystem(program, point, gradients, _RIDGE), z * s, values + s
    # A full move multiplies `z` and `s` by two factors. To first order, it multiplies `z s` by their sum less 1.
    factor = system.solve(residual, 1)[0] / z
    length = 1 / factor.maximum(1 - factor).amax(1, keepdim=True).clamp_min(1)
    second_order, gap = gaps * factor * (1 - factor), gaps.sum(1, keepdim=True)
    shrinkage = 1 - length + length.square() * second_order.sum(1, keepdim=True) / gap
    target = (gap * shrinkage**3 / z.shape[1]).maximum(_LEAST * z.maximum(s).clamp_max(1)) - second_order

    new_z, new_t = system.solve(residual.addcdiv(target, z), 1)
    factor = new_z / z
    s_fall = factor - target / gaps
    reach = 1 - (shrinkage / 10).clamp(1e-6, 0.05)  # The share of the way to the boundary.
    length = reach / s_fall.maximum(1 - factor).amax(1, keepdim=True).maximum(reach)
    D = D - system.hessian.unwhiten(program.combine(length * new_z, system.whitened))
    return _Point(D, z.lerp(new_z, length), s - s * length * s_fall, t.lerp(new_t, length))


class _NewtonSystem:
    """The optimality conditions, linearized at a point and reduced to the multipliers."""

    def __init__(self, program: _Program, point: _Point, gradients: Tensor, ridge: float) -> None:
        self.hessian = _Hessian(program, point.z, ridge)
        self.whitened = self.hessian.whiten(gradients)
        (draws, blocks, count), places = gradients.shape[:3], pad(program.places, (0, 1))
        vectors = _vectors(self.whitened, count)
        own = vectors.bmm(vectors.mT).view(draws, blocks, count, count) @ places.view(blocks, count, -1)
        bordered = own.flatten(1, 2).mT @ (2 * places)
        bordered.diagonal(dim1=1, dim2=2)[:, :-1].mul_(1 + ridge).addcdiv_(point.s, point.z)
        bordered[:, -1, :-1] = bordered[:, :-1, -1] = program.slope
        self.factors = torch.linalg.lu_factor_ex(bordered)[:2]

    def solve(self, right: Tensor, total: float) -> tuple[Tensor, Tensor]:
        """The `y` and `u` with `(2 <g_a, K^-1 g_b> + diag(s / z)) y + slope u = right` and `slope . y = total`."""
        solution = torch.linalg.lu_solve(*self.factors, pad(right, (0, 1), value=total).unsqueeze(2))
        return solution[:, :-1, 0], solution[:, -1]


class _Hessian:
    """`K`, as a map `whiten` whose Gram matrix is `K^-1`. Two-way, the Woodbury identity lengthens its images."""

    def __init__(self, program: _Program, z: Tensor, ridge: float) -> None:
        K = program.combine(z, program.Q)
        K.diagonal(dim1=-2, dim2=-1).mul_(1 + ridge)
        self.root = torch.linalg.solve_triangular(_cholesky(K), identity(K.shape[-1], K), upper=False)
        self.V: Tensor | None = None
        if program.V is not None:
            shares = spread_terms(z[:, : max(program.term_of) + 1], program.term_of).sqrt()
            V = self.whiten(program.V.flatten(1, 2).unsqueeze(1)).flatten(3)
            torch.view_as_real(V).view(*shares.shape, -1).mul_(shares.unsqueeze(2))
            self.V, self.small = V, _cholesky(identity(V.shape[2], K) - V @ V.mH)

    def whiten(self, stack: Tensor) -> Tensor:
        """`(n, blocks, count, rows, columns)` to `(n, blocks, count, 1, entries)`."""
        whitened = (stack.mT.flatten(2, 3) @ self.root.mT).view(*stack.shape[:3], -1)
        if self.V is not None:
            extra = torch.linalg.solve_triangular(self.small.mH, whitened @ self.V.mH, upper=True, left=False)
            whitened = torch.cat([whitened, extra], -1)
        return whitened.unsqueeze(3)

    def unwhiten(self, image: Tensor) -> Tensor:
        """The adjoint of `whiten`, for one image `(n, blocks, 1, entries)`."""
        if self.V is not None:
            image, extra = image.tensor_split([self.V.shape[-1]], -1)
            image = image + torch.linalg.solve_triangular(self.small, extra, upper=False, left=False) @ self.V
        return self.root.mH @ image.view(*image.shape[:2], -1, self.root.shape[-1]).mT


def _cholesky(K: Tensor) -> Tensor:
    """NaN where `K` is not definite."""
    L, failed = torch.linalg.cholesky_ex(K)
    L[..., 0, 0].masked_fill_(failed > 0, torch.nan)
    return L


class _Solution(torch.autograd.Function):
    """`point.D`, as the function of the optimality conditions' residuals that keeps them at zero."""

    @staticmethod
    def forward(ctx: Any, program: _Program, point: _Point, stationarity: Tensor, values: Tensor) -> Tensor:
        ctx.program, ctx.point = program, point
        return point.D.clone()

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[None, None, Tensor, Tensor]:
        # The system is symmetric, so the adjoint solves it too. Refinement takes out the effect of the ridge.
        program, point = ctx.program, ctx.point
        _, gradients = program.evaluate(point.D)
        system = _NewtonSystem(program, point, gradients, _ADJOINT_RIDGE)
        dD, dz, dt = (torch.zeros_like(x) for x in (point.D, point.z, point.t))
        r, e = incoming, dz
        for _ in range(1 + _REFINEMENTS):
            image = system.hessian.whiten(r.unsqueeze(2)).squeeze(2)
            more_z, more_t = system.solve(e - 2 * program.inner(system.whitened, image), 0)
            dD = dD - system.hessian.unwhiten(image + program.combine(more_z, system.whitened))
            dz, dt = dz + more_z, dt + more_t
            r = incoming + program.combine(point.z, program.products(dD)) + program.combine(dz, gradients)
            e = 2 * program.inner(gradients, dD) - dz * point.s / point.z - program.slope * dt
        # A residual is left where the loss depends on a direction in which the solution is not unique.
        size, missed, grown = (x.abs().flatten(1).amax(1) for x in (incoming, r, dD))
        sound = (missed <= _ADJOINT_RESIDUAL * size) & (grown <= _MAX_AMPLIFICATION * size) & ~point.unsettled()[:, 0]
        dD, dz = (x.where(for_draws(sound, x), torch.nan).masked_fill(for_draws(size == 0, x), 0) for x in (dD, dz))
        return None, None, dD, dz / 2
