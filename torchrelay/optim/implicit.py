"""How an optimum follows the data: the envelope theorem for its value, and the implicit gradient for its point.

Holding `x` on its active limits leaves a problem without limits, in which they are data like any other. With `e_j` the
terms that tie for the maximum, an optimum then meets the Karush-Kuhn-Tucker (KKT) conditions

    sum_j multiplier_j grad e_j = 0        e_j all equal

The optimal value has the gradient of the Lagrangian `sum_j multiplier_j e_j` at fixed `x`. For a cotangent `v` on `x`,
the adjoint `(z, a)` solves `Hessian z + sum_j a_j grad e_j = v`, with `sum_j a_j = 0` and `z` tangent to the ties. The
data then get the gradient of `-(z . sum_j multiplier_j grad e_j + sum_j a_j e_j)`. The system is singular along any
symmetry of the problem, so GMRES solves it, which stays in the range of the Hessian and never forms it.

Sources: P. Milgrom and I. Segal, "Envelope theorems for arbitrary choice sets", Econometrica 70, 2002. A. V. Fiacco,
"Sensitivity analysis for nonlinear programming using penalty methods", Mathematical Programming 10, 1976.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.optim.feasible import Flags
from torchrelay.optim.formulation import Formulation, Gradient, by_autograd
from torchrelay.optim.gmres import gmres
from torchrelay.optim.search import Outcome, Settings, Starts
from torchrelay.utils.devices import to_double
from torchrelay.utils.linalg import identity
from torchrelay.utils.tensors import map_tensors

STATIONARY = 1e-6
"""The residual below which a point counts as stationary."""
# An objective of one term has no gap between terms, which is the slower part of the residual, so its goal is lower.
_GOAL, _GOAL_FOR_ONE_TERM = 1e-11, 1e-14
_MOST_ITERATIONS = 10_000
_MEMORY = 40  # An optimum may be flat in many directions, and a short memory keeps forgetting them.
_ON_LIMIT = 1e-5  # wide enough for a search in single precision
_STEP = 1e-5

Product = Callable[[Tensor], Tensor]


def polish_from(formulation: Formulation, outcome: Outcome, settings: Settings) -> tuple[Starts, Settings]:
    """The search that goes on from `outcome` until it is stationary. `formulation` is in double precision."""
    feasible, x = formulation.feasible_set, to_double(outcome.x)
    # Single precision leaves a point that is on a limit just inside it.
    x, _ = feasible.project(x, feasible.touching(x, 16 * torch.finfo(outcome.x.dtype).eps))
    goal = min(settings.tolerance or 1, _GOAL if outcome.multipliers.shape[1] > 1 else _GOAL_FOR_ONE_TERM)
    starts = Starts.at(x, to_double(outcome.multipliers).clamp_min(1e-16))
    return starts, Settings(min(settings.iterations, _MOST_ITERATIONS), goal, _MEMORY)


class Optimum(NamedTuple):
    """Where a search ended, with the constraints that hold there, batch first."""

    x: Tensor
    multipliers: Tensor
    scale: Tensor
    active: Flags
    tied: Tensor
    """`(n, terms)`: whether a term attains the maximum."""

    @classmethod
    @torch.no_grad()
    def of(cls, formulation: Formulation, outcome: Outcome) -> "Optimum":
        feasible, x, multipliers = formulation.feasible_set, outcome.x, outcome.multipliers
        terms, gradient = formulation.terms(x)
        _, active = feasible.tangent(x, gradient(multipliers), feasible.touching(x, _ON_LIMIT))
        level, _ = formulation.levels(x)(terms)
        # Of a term's multiplier and its distance from the maximum, one tends to zero.
        return cls(x, multipliers, outcome.scale, active, multipliers > level.amax(1, keepdim=True) - level)

    def take(self, draws: Tensor) -> "Optimum":
        return map_tensors(lambda values: values[draws], self)


def lagrangian(formulation: Formulation, optimum: Optimum) -> Tensor:
    """`(n,)`: the optimal value, with its gradient in the data."""
    terms, _ = formulation.terms(formulation.feasible_set.hold(optimum.x, optimum.active))
    return (optimum.multipliers * terms).sum(1)


class Adjoint(NamedTuple):
    """All are `(n,)`."""

    surrogate: Tensor
    """It has the gradient in the data of `v . x`, where `x` follows the optimum."""
    residual: Tensor
    """Of the adjoint system, relative to `v`."""
    drift: Tensor
    """How far the point may lie from the optimum, along the directions that `v` feels."""


def solve_adjoint(formulation: Formulation, optimum: Optimum, v: Tensor, goal: Tensor | float) -> Adjoint:
    """Solve until the relative residual is `goal`, in the norm that `optimum.scale` gives. Autograd must be recording.

    `v` is the gradient of a loss in `x`, taken through `feasible_set.hold`.
    """
    terms, gradient = _held_terms(formulation, optimum.active, optimum.x.detach().requires_grad_())
    stationarity = gradient(optimum.multipliers)
    with torch.no_grad():
        size = v.abs().amax(1).clamp_min(torch.finfo(v.dtype).tiny)
        system = _System(formulation, optimum, gradient)
        right = system.scaled(v / size.unsqueeze(1))
        reference = right.norm(dim=1).clamp_min(1e-100)
        u = gmres(system.operator, system.tangent(right), goal * reference)
        # The exact Hessian judges the result in any case.
        left = right - system.scaled(_exact_hessian(formulation, optimum)(system.scaled(u)))
        z, a = system.scaled(u), system.tie_amounts(left)
        residual = system.tangent(left).norm(dim=1)
        drift = system.tangent(system.scaled(stationarity)).norm(dim=1) * z.norm(dim=1)
    surrogate = -size * ((z * stationarity).sum(1) + (a * terms).sum(1))
    return Adjoint(surrogate, residual / reference, drift / reference)


def _held_terms(formulation: Formulation, active: Flags, x: Tensor) -> tuple[Tensor, Gradient]:
    held, through_limits = by_autograd(lambda free: formulation.feasible_set.hold(free, active), x)
    terms, gradient = formulation.terms(held)
    return terms, lambda weights: through_limits(gradient(weights))


def _exact_hessian(formulation: Formulation, optimum: Optimum) -> Product:
    """The product with the Hessian of the Lagrangian."""
    x = optimum.x.detach().requires_grad_()
    with torch.enable_grad():
        gradient = _held_terms(formulation, optimum.active, x)[1](optimum.multipliers)
    return lambda z: torch.autograd.grad(gradient, x, z, retain_graph=True)[0]


def _hessian(formulation: Formulation, optimum: Optimum) -> Product:
    """The same for short vectors, from central differences where the formulation has a quick gradient."""
    feasible, quick = formulation.feasible_set, formulation.quick_gradient()
    if quick is None:
        return _exact_hessian(formulation, optimum)

    def gradient(x: Tensor) -> Tensor:
        x = feasible.hold(x, optimum.active)
        return feasible.tangent(x, quick(x, optimum.multipliers), optimum.active)[0]

    return lambda z: (gradient(optimum.x.add(z, alpha=_STEP)) - gradient(optimum.x.add(z, alpha=-_STEP))) / (2 * _STEP)


class _System:
    """The KKT matrix in coordinates where each row of `x` is divided by the root of its scale."""

    def __init__(self, formulation: Formulation, optimum: Optimum, gradient: Gradient) -> None:
        self.formulation, self.optimum = formulation, optimum
        self.root = formulation.feasible_set.scaled(torch.ones_like(optimum.x), optimum.scale.sqrt())
        # Each tie is taken against the term with the largest multiplier.
        each = identity(optimum.multipliers.shape[1], optimum.x)
        self.ties = (each - each[optimum.multipliers.argmax(1)].unsqueeze(1)) * optimum.tied.unsqueeze(-1)
        N = torch.stack([self.scaled(gradient(tie)) for tie in self.ties.unbind(1)], 1)
        self.lengths = N.norm(dim=2, keepdim=True).clamp_min(1e-100)
        self.normals = N = N / self.lengths
        self.duals = torch.linalg.solve_ex(N @ N.mT + 1e-12 * each, N).result

    def scaled(self, like_x: Tensor) -> Tensor:
        return self.root * like_x

    def tangent(self, u: Tensor) -> Tensor:
        """`u` less its parts along the normals of the ties."""
        return _without(u, self.duals, self.normals)

    def tie_amounts(self, u: Tensor) -> Tensor:
        """`(n, terms)`: the part of `u` along the ties, as amounts of each term's gradient."""
        return ((self.duals @ u.unsqueeze(-1)) / self.lengths * self.ties).sum(1)

    def operator(self, draws: Tensor) -> Product:
        product = _hessian(self.formulation.take(draws), self.optimum.take(draws))
        root, duals, normals = self.root[draws], self.duals[draws], self.normals[draws]
        return lambda u: _without(root * product(root * u), duals, normals)


def _without(u: Tensor, duals: Tensor, normals: Tensor) -> Tensor:
    return u - (u.unsqueeze(1) @ duals.mT @ normals).squeeze(1)
