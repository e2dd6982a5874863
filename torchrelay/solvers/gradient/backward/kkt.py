"""How an optimum follows the constants, by the Karush-Kuhn-Tucker (KKT) conditions.

At an optimum, with `e_j` the tied terms of the objective and `c_j = |B_j|^2` the limits that bind,

    sum_j multiplier_j grad e_j + sum_j price_j grad c_j = 0        e_j all equal        c_j = 1

For a cotangent `v` on `x`, the adjoint `(z, a)` solves `Hessian z + sum_j a_j grad e_j + sum_j b_j grad c_j = v`, with
`sum_j a_j = 0` and `z` tangent to the constraints. The constants then get the gradient of
`-(z . sum_j multiplier_j grad e_j + sum_j a_j e_j)`. The system is singular along the symmetries of the factors, so
it is solved by a Krylov method, which stays in the range of the Hessian and never forms it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.spans import within_spans
from torchrelay.solvers.gradient.backward.krylov import least_residual
from torchrelay.solvers.gradient.backward.model import Model, Optimum, Terms
from torchrelay.utils.tensors import for_draws

_ON_LIMIT = 1 - 1e-5  # wide enough for a search in single precision
_STEP = 1e-5

Product = Callable[[Tensor], Tensor]


class Following(NamedTuple):
    """All are `(n,)`."""

    surrogate: Tensor
    """It has the gradient of `v . x`, with `x` following the problem's tensors."""
    residual: Tensor
    """Of the adjoint system, relative to `v`."""
    drift: Tensor
    """How far the point may lie from the optimum, along the directions that `v` feels."""


def following(model: Model, problem: Problem, optimum: Optimum, v: Tensor, goal: Tensor | float) -> Following:
    """Solve the adjoint system until its relative residual is `goal`, in the norm that `optimum.scale` gives."""
    terms, constants = model.terms(problem), model.constants(problem)[0]
    values, slope = terms(constants, optimum.x)
    gradient = slope(optimum.multipliers)
    with torch.no_grad():
        size = v.abs().amax((1, 2, 3)).clamp_min(torch.finfo(v.dtype).tiny)
        system = _System(terms, constants._make(x.detach() for x in constants), optimum, model.limited, slope)
        right = system.scaled(v / for_draws(size, v))
        reference = right.norm(dim=1).clamp_min(1e-100)
        # The exact Hessian judges the result in any case.
        hessian = system.hessian
        if model.quick_slope is not None:
            hessian = partial(system.by_differences, model.quick_slope, within_spans(problem)[0])
        u = least_residual(partial(system.operator, hessian), system.tangent(right), goal * reference)
        left = right - system.hessian(slice(None))(u)
        z, a = system.scaled(u.view_as(v)), system.tie_amounts(left)
        residual = system.tangent(left).norm(dim=1)
        drift = system.tangent(system.scaled(gradient)).norm(dim=1) * z.norm(dim=1)
    surrogate = -size * ((z * gradient.flatten(1)).sum(1) + (a * values).sum(1))
    return Following(surrogate, residual / reference, drift / reference)


def prices(x: Tensor, gradient: Tensor, limited: slice) -> Tensor:
    """`(n, blocks, 1, 1)`: how hard each block presses against its limit, which is 0 for a free one."""
    pressing = -(x * gradient).sum((2, 3), keepdim=True).clamp_max(0)
    found = torch.zeros_like(pressing)
    found[:, limited] = (pressing * (x.square().sum((2, 3), keepdim=True) > _ON_LIMIT))[:, limited]
    return found


class _System:
    """The KKT matrix in coordinates where each row of `x` is divided by the root of its scale."""

    def __init__(
        self, terms: Terms, constants: Any, optimum: Optimum, limited: slice, slope: Callable[[Tensor], Tensor]
    ) -> None:
        x, multipliers = optimum.x, optimum.multipliers
        self.terms, self.constants, self.optimum = terms, constants, optimum
        self.root, self.prices = optimum.scale.sqrt().unsqueeze(-1), prices(x, slope(multipliers), limited)

        def eye(size: int) -> Tensor:
            return torch.eye(size, dtype=x.dtype, device=x.device)

        # The normals of the constraints. Each tie is taken against the term with the largest multiplier.
        each = eye(multipliers.shape[1])
        self.ties = (each - each[multipliers.argmax(1)].unsqueeze(1)) * optimum.tied.unsqueeze(-1)
        normals = [slope(tie) for tie in self.ties.unbind(1)]
        normals += [x * (self.prices > 0) * block for block in eye(x.shape[1])[limited, :, None, None]]
        N = torch.stack([self.scaled(normal) for normal in normals], 1)
        self.lengths = N.norm(dim=2, keepdim=True).clamp_min(1e-100)
        self.normals = N = N / self.lengths
        self.duals = torch.linalg.solve_ex(N @ N.mT + 1e-12 * eye(len(normals)), N).result

    def scaled(self, like_x: Tensor) -> Tensor:
        return (self.root * like_x).flatten(1)

    def tangent(self, u: Tensor, draws: Tensor | slice = slice(None)) -> Tensor:
        """`u` less its parts along the normals."""
        return u - (u.unsqueeze(1) @ self.duals[draws].mT @ self.normals[draws]).squeeze(1)

    def tie_amounts(self, u: Tensor) -> Tensor:
        """`(n, terms)`: the part of `u` along the ties, as amounts of each term's gradient."""
        along = (self.duals @ u.unsqueeze(-1)) / self.lengths
        return (along[:, : self.ties.shape[1]] * self.ties).sum(1)

    def hessian(self, draws: Tensor | slice) -> Product:
        """The product with the Hessian of the Lagrangian, for some draws."""
        at, root, bend = self.optimum.x[draws].clone().requires_grad_(), self.root[draws], self.prices[draws]
        with torch.enable_grad():
            _, slope = self.terms(self.constants._make(x[draws] for x in self.constants), at)
            gradient = slope(self.optimum.multipliers[draws])

        def product(u: Tensor) -> Tensor:
            z = root * u.view_as(at)
            return (root * torch.autograd.grad(gradient, at, z, retain_graph=True)[0].addcmul(bend, z)).flatten(1)

        return product

    def by_differences(self, slope: Callable[..., Tensor], problem: Problem, draws: Tensor | slice) -> Product:
        """As `hessian`, for vectors of length 1, from central differences of the `slope`."""
        problem, at, shares = problem[draws], self.optimum.x[draws], self.optimum.multipliers[draws]
        root, bend = self.root[draws], self.prices[draws]

        def product(u: Tensor) -> Tensor:
            z = root * u.view_as(at)
            up, down = (slope(problem, at.add(z, alpha=step), shares) for step in (_STEP, -_STEP))
            return (root * ((up - down) / (2 * _STEP)).addcmul(bend, z)).flatten(1)

        return product

    def operator(self, hessian: Callable[[Tensor], Product], draws: Tensor) -> Product:
        product = hessian(draws)
        return lambda u: self.tangent(product(u), draws)
