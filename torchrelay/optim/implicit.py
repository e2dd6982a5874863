"""How an optimum follows the data: the envelope theorem for its value, and the implicit gradient for its point.

Holding `x` on its active limits leaves a problem without limits, in which they are data like any other. With `e_j` the
terms that tie for the maximum, an optimum then meets the Karush-Kuhn-Tucker (KKT) conditions

    sum_j multiplier_j grad e_j = 0        e_j all equal

An active constraint is one more `e_j` with a multiplier, which equals 0 and stays out of the sum of the `a_j` below.
The optimal value has the gradient of the Lagrangian `sum_j multiplier_j e_j` at fixed `x`. For a cotangent `v` on `x`,
the adjoint `(z, a)` solves `Hessian z + sum_j a_j grad e_j = v`, with `sum_j a_j = 0` and `z` tangent to the ties. The
data then get the gradient of `-(z . sum_j multiplier_j grad e_j + sum_j a_j e_j)`. The system is singular along any
symmetry of the problem, so GMRES solves it, which stays in the range of the Hessian and never forms it.

Sources: P. Milgrom and I. Segal, "Envelope theorems for arbitrary choice sets", Econometrica 70, 2002. A. V. Fiacco,
"Sensitivity analysis for nonlinear programming using penalty methods", Mathematical Programming 10, 1976.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchrelay.optim.feasible import Flags
from torchrelay.optim.formulation import Adjoint, Formulation, by_autograd
from torchrelay.optim.gmres import LEAST_SENSITIVITY, Product, gmres
from torchrelay.optim.levels import Gradient
from torchrelay.optim.race import Racer
from torchrelay.optim.search import Outcome, Settings, Starts
from torchrelay.utils.devices import to_double
from torchrelay.utils.linalg import identity
from torchrelay.utils.tensors import map_tensors

STATIONARY = 1e-6
"""The residual below which a point counts as stationary."""
MOST_ERROR = 0.03
"""The relative error up to which an implicit gradient counts as right."""

# The tolerance and the memory of each stage of a polish. The tolerance falls step by step, since a search stalls early
# under one that its rounding does not allow. The later stages meet flat directions, which a short memory forgets.
_STAGES = (1e-5, 16), (1e-8, 16), (1e-11, 60), *[(1e-13, 60)] * 7
_MOST_ITERATIONS = 10_000
_AT_REST = 6e-3  # the move of one stage, relative to each block of the point
_UNSEEN = 10  # the move that a stage may miss, over the root of its tolerance
_LEAST_BLOCK = 0.05  # A block counts as at least this share of the largest, since it may be fading away.
_SCALE_RENEWAL = 0.3
_ON_LIMIT = 1e-5  # wide enough for a search in single precision
_CAUTION = 3  # Two attempts share a part of their errors, and an attempt aims this far below `MOST_ERROR`.
_DRIFT = 10  # the Hessian's error, over the gradient of the Lagrangian that is left


def polish_stages(rough: Outcome, settings: Settings) -> list[Settings]:
    """Those that are finer than the search under `settings`, since a coarser one would show no move."""
    # One term alone has no gap, which is the slower part of the residual, so its coarse stages do next to nothing.
    reached = settings.tolerance if rough.multipliers.shape[1] > 1 else min(settings.tolerance, _STAGES[1][0])
    stages = [stage for stage in _STAGES if stage[0] < reached or stage == _STAGES[-1]]
    return [Settings(min(settings.iterations, _MOST_ITERATIONS), *stage) for stage in stages]


def restart(formulation: Formulation, outcome: Outcome) -> Starts:
    """Starts that go on from `outcome`, for a `formulation` in double precision."""
    feasible, x = formulation.feasible_set, formulation.plain(to_double(outcome.x))
    # Single precision leaves a point that is on a limit just inside it.
    x, _ = feasible.project(x, feasible.touching(x, 16 * torch.finfo(outcome.x.dtype).eps))
    return Starts.at(x, outcome._replace(x=x, multipliers=to_double(outcome.multipliers)).resume(x).multipliers)


@torch.no_grad()
def polish(formulation: Racer, rough: Outcome, settings: Settings) -> Outcome:
    """Go on from `rough` in double precision and ever finer stages, until a stage leaves a draw's point where it was.

    The value cannot tell when to stop: along a flat valley it may be right to ten digits and the point 10% off. A
    draw that the last stage still moves is not stationary: its residual is at least the square of that move.
    """
    (first, *stages), starts = polish_stages(rough, settings), restart(formulation, rough)
    feasible, outcome = formulation.feasible_set, formulation.search(starts, first)
    draws = rough.value.isfinite().nonzero()[:, 0].to(starts.x.device)
    for stage in stages:
        if not len(draws):
            break
        before = outcome.take(draws)
        after = formulation.search(before.resume(draws)._replace(spent=torch.zeros_like(draws)), stage)
        sizes = feasible.extents(after.x)
        sizes = sizes.maximum(_LEAST_BLOCK * sizes.amax(1, keepdim=True))
        move = (feasible.lengths(after.x - before.x) / sizes).amax(1).clamp_min(_UNSEEN * stage.tolerance**0.5)
        moving = move * _flatness(after.of_terms) > _AT_REST
        residual = after.residual.maximum(move.square().where(moving, 0))
        # A fine stage takes steps near its rounding, so the scale that it learns is noisy.
        scale = before.scale.log().lerp(after.scale.log(), _SCALE_RENEWAL).exp()
        outcome, draws = outcome.with_rows(draws, after._replace(residual=residual, scale=scale)), draws[moving]
    return outcome


def _flatness(multipliers: Tensor) -> Tensor:
    """`(n,)`, at least 1. A term with a small multiplier brings flat directions, which an iteration meets last."""
    return (multipliers.amax(1) / multipliers.where(multipliers > STATIONARY, 1).amin(1)).sqrt()


class Optimum(NamedTuple):
    """Where a search ended, with the constraints that hold there, batch first."""

    x: Tensor
    multipliers: Tensor
    scale: Tensor
    active: Flags
    tied: Tensor
    """`(n, columns)`: whether a term attains the maximum, or a constraint is active."""
    slope: Tensor
    """What is left of the Lagrangian's gradient in `x`."""
    gain: Tensor
    """`(n,)`: what a step along that promises, in levels."""

    @classmethod
    @torch.no_grad()
    def of(cls, formulation: Formulation, outcome: Outcome) -> "Optimum":
        feasible, x, multipliers = formulation.feasible_set, outcome.x, outcome.multipliers
        terms, gradient = formulation.terms(x)
        slope, active = feasible.tangent(x, gradient(multipliers), feasible.touching(x, _ON_LIMIT))
        level, to_terms = formulation.levels(x)(terms)
        count, per_unit = outcome.of_terms.shape[1], to_terms(torch.ones_like(terms))
        of_value = (multipliers * per_unit)[:, :count].sum(1, keepdim=True)
        # Of a multiplier and the distance from the maximum, or from 0, one tends to zero.
        tied = multipliers[:, :count] > level[:, :count].amax(1, keepdim=True) - level[:, :count]
        binding = (multipliers * (of_value / per_unit))[:, count:] > -level[:, count:]
        gain = (feasible.row_sums((slope * of_value).square()) * outcome.scale).sum(1)
        return cls(x, multipliers, outcome.scale, active, torch.cat([tied, binding], 1), slope, gain)

    def take(self, draws: Tensor) -> "Optimum":
        return map_tensors(lambda values: values[draws], self)


def is_stationary(outcome: Outcome, optimum: Optimum) -> Tensor:
    """`(n,)`. The search's residual alone does not tell: it may have converged elsewhere than at its best point."""
    return outcome.residual.maximum(optimum.gain) < STATIONARY


def lagrangian(formulation: Formulation, optimum: Optimum) -> Tensor:
    """`(n,)`: the optimal value, with its gradient in the data."""
    terms, _ = formulation.terms(formulation.feasible_set.hold(optimum.x, optimum.active))
    return (optimum.multipliers * terms).sum(1)


def implicit_gradient(
    formulation: Formulation,
    optimum: Optimum,
    v: Tensor,
    data: Sequence[Tensor],
    share: Tensor,
    shared: Sequence[Tensor] = (),
) -> tuple[list[Tensor], Tensor]:
    """The gradient in `data` of `v . x`, where `x` follows the optimum, and an estimate `(n,)` of its relative error.

    `v` is the gradient of a loss in `x`, taken through `feasible_set.hold`, and errors count by the `share` `(n,)` of
    that loss's whole gradient which goes this way. The tensors `data` are `(n, ...)`, and `formulation` has a graph
    that leads to them. The gradients in any tensors that are `shared` by all draws come last.

    A draw gets ever finer attempts until the estimate is below `MOST_ERROR`. A bound from the system's condition
    clears most draws at the first. It is far too wide where the optimum is flat, so there the estimate is how much
    the gradient has changed since the attempt before.
    """
    gradients, error = [torch.zeros_like(x) for x in data], torch.zeros_like(share)
    draws, before = torch.arange(len(v), device=v.device), None
    adjoint = torch.zeros_like(v), torch.zeros_like(optimum.multipliers)
    for attempt in _ATTEMPTS:
        system = _System(formulation.take(draws), optimum.take(draws))
        z, a, sensitivity = system.adjoint(v[draws], attempt, share[draws])
        found, misfit = system.pull_back(v[draws], z, a, data)
        adjoint[0][draws], adjoint[1][draws] = z, a
        estimate = misfit * sensitivity
        if before is not None:
            change = response([new - old for new, old in zip(found, gradients, strict=True)], data)
            change = (change / response(found, data))[draws]
            estimate = estimate.fmin(LEAST_SENSITIVITY * misfit.fmin(before) + _CAUTION * change)
        error[draws] = share[draws] * estimate
        for old, new in zip(gradients, found, strict=True):
            old[draws] = new[draws]
        doubtful = ~(error[draws] <= MOST_ERROR)
        draws, before = draws[doubtful], misfit[doubtful]
        if not len(draws):
            break
    if shared:
        gradients += _pulled_back(formulation, optimum, *adjoint, shared)[2:]
    return gradients, error


def response(gradients: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
    """`(n,)`: the length of a gradient, for relative changes of each of the `data`."""
    parts = [_lengths(gradient) * _lengths(x) for gradient, x in zip(gradients, data, strict=True)]
    return _lengths(torch.stack(parts, 1))


def _lengths(x: Tensor) -> Tensor:
    x = x.detach().resolve_conj()
    return vector_norm((torch.view_as_real(x) if x.is_complex() else x).reshape(len(x), -1), dim=1)


def _held_terms(formulation: Formulation, optimum: Optimum, x: Tensor) -> tuple[Tensor, Gradient]:
    held, through_limits = by_autograd(lambda free: formulation.feasible_set.hold(free, optimum.active), x)
    terms, gradient = formulation.terms(held)
    return terms, lambda weights: through_limits(gradient(weights))


def _held_gradient(formulation: Formulation, optimum: Optimum) -> Product:
    """The gradient of the Lagrangian, with `x` held on the active limits. It is for use without a graph."""

    def gradient(x: Tensor) -> Tensor:
        x = formulation.feasible_set.hold(x, optimum.active)
        return formulation.feasible_set.tangent(x, formulation.terms(x)[1](optimum.multipliers), optimum.active)[0]

    return gradient


@torch.enable_grad()
def _conditions(formulation: Formulation, optimum: Optimum) -> tuple[Tensor, Tensor, Tensor]:
    """`x`, and with a graph from it, the terms and the gradient of the Lagrangian."""
    x = optimum.x.detach().requires_grad_()
    terms, gradient = _held_terms(formulation, optimum, x)
    return x, terms, gradient(optimum.multipliers)


def _pulled_back(
    formulation: Formulation, optimum: Optimum, z: Tensor, a: Tensor, data: Sequence[Tensor]
) -> list[Tensor]:
    """The gradient of the Lagrangian, and then that of the conditions times minus the adjoint, in `x` and `data`."""
    x, terms, slope = _conditions(formulation, optimum)
    with torch.enable_grad():
        total = -(slope * z).sum() - (terms * a).sum()
    return [slope, *torch.autograd.grad(total, (x, *data), retain_graph=True, materialize_grads=True)]


def _hessian(formulation: Formulation, optimum: Optimum, attempt: "_Attempt") -> Product:
    """The product with the Hessian of the Lagrangian, for vectors of about unit length."""
    if not attempt.step:
        return _exact_hessian(formulation, optimum)
    gradient, x, step = _held_gradient(formulation, optimum), optimum.x, attempt.step
    if attempt.central:
        return lambda z: (gradient(x.add(z, alpha=step)) - gradient(x.add(z, alpha=-step))) / (2 * step)
    here = gradient(x)
    return lambda z: (gradient(x.add(z, alpha=step)) - here) / step


def _exact_hessian(formulation: Formulation, optimum: Optimum) -> Product:
    x, _, gradient = _conditions(formulation, optimum)
    if not gradient.requires_grad:  # The terms are linear.
        return torch.zeros_like
    return lambda z: torch.autograd.grad(gradient, x, z, retain_graph=True, materialize_grads=True)[0]


class _Attempt(NamedTuple):
    residual: float
    """The least that is worth reaching, relative to the cotangent."""
    step: float = 0
    """That of the differences which stand for the Hessian, or 0 for autograd."""
    central: bool = False


# A finer residual than these lets in the rounding along the symmetries, and the gradient gets worse again.
_ATTEMPTS = _Attempt(1.5e-4, 1e-8), _Attempt(7e-5, 1e-5, central=True), _Attempt(3e-5)


class _System:
    """The KKT matrix in coordinates where each row of `x` is divided by the root of its scale."""

    @torch.no_grad()
    def __init__(self, formulation: Formulation, optimum: Optimum) -> None:
        self.formulation, self.optimum = formulation, optimum
        # A formulation keeps what it has worked out, so the one with a graph serves for nothing else.
        self.fixed = formulation.take(torch.arange(len(optimum.x), device=optimum.x.device))
        self.root = self.fixed.feasible_set.scaled(torch.ones_like(optimum.x), optimum.scale.sqrt())
        # Each tie is taken against the term with the largest multiplier, and each constraint by itself.
        each, (_, gradient) = identity(optimum.tied.shape[1], optimum.x), _held_terms(self.fixed, optimum, optimum.x)
        count = len(each) - formulation.constraints
        self.flatness = _flatness(optimum.multipliers[:, :count])
        against = each[:, :count].sum(1, keepdim=True) * each[optimum.multipliers[:, :count].argmax(1)].unsqueeze(1)
        self.ties = (each - against) * optimum.tied.unsqueeze(-1)
        N = torch.stack([self.root * gradient(tie) for tie in self.ties.unbind(1)], 1)
        self.lengths = vector_norm(N, dim=2, keepdim=True).clamp_min(1e-100)
        self.normals = N = N / self.lengths
        self.duals = torch.linalg.solve_ex(N @ N.mT + 1e-12 * each, N).result

    @torch.no_grad()
    def pull_back(self, v: Tensor, z: Tensor, a: Tensor, data: Sequence[Tensor]) -> tuple[Sequence[Tensor], Tensor]:
        """The gradient in `data`, and `(n,)` the relative misfit of the equations."""
        # The same backward pass gives the exact left-hand side, whichever Hessian found the adjoint.
        slope, left, *found = _pulled_back(self.formulation, self.optimum, z, a, data)
        drift = _DRIFT * _lengths(self._tangent(self.root * slope)) * _lengths(z / self.root)
        return found, (_lengths(self.root * (v + left)) + drift) / _lengths(self.root * v).clamp_min(1e-150)

    @torch.no_grad()
    def adjoint(self, v: Tensor, attempt: _Attempt, share: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`z` and `a`, and `(n,)` their sensitivity to a misfit. `gmres` says how it stops."""
        goal, tolerance = attempt.residual / share, MOST_ERROR / (_CAUTION * share * self.flatness)

        def operator(draws: Tensor) -> Product:
            product, root = _hessian(self.fixed.take(draws), self.optimum.take(draws), attempt), self.root[draws]
            duals, normals = self.duals[draws], self.normals[draws]
            return lambda u: _without(root * product(root * u), duals, normals)

        size = _lengths(self.root * v).clamp_min(1e-150).unsqueeze(1)
        right = self.root * v / size
        matrix = self.optimum.x, self.optimum.multipliers, self.root, self.normals, self.duals
        system = Adjoint(*matrix, self._tangent(right), goal, tolerance, attempt.step, attempt.central)
        solved = self.fixed.solved_adjoint(system) if attempt.step else None
        u, sensitivity = solved or gmres(operator, system.right, goal, tolerance)
        z, length = self.root * u, _lengths(u).clamp_min(1e-100).unsqueeze(1)
        left = right - self.root * _hessian(self.fixed, self.optimum, attempt)(z / length) * length
        a = ((self.duals @ left.unsqueeze(-1)) / self.lengths * self.ties).sum(1)
        return size * z, size * a, sensitivity * self.flatness

    def _tangent(self, u: Tensor) -> Tensor:
        """`u` less its parts along the normals of the ties."""
        return _without(u, self.duals, self.normals)


def _without(u: Tensor, duals: Tensor, normals: Tensor) -> Tensor:
    return u - (u.unsqueeze(1) @ duals.mT @ normals).squeeze(1)
