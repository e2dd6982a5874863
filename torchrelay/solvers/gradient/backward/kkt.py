"""The optimal factors as a differentiable function of the constants, through the KKT conditions.

At an optimum, with `e_j` the tied terms of the objective and `c_j = |B_j|^2` the limits that bind,

    sum_j multiplier_j grad e_j + sum_j price_j grad c_j = 0        e_j all equal        c_j = 1

For a cotangent `v` on `x`, the adjoint `(z, a)` solves `Hessian z + sum_j a_j grad e_j + sum_j b_j grad c_j = v`, with
`sum_j a_j = 0` and `z` tangent to the constraints. The constants then get the gradient of
`-(z . sum_j multiplier_j grad e_j + sum_j a_j e_j)`. The system is singular along the symmetries of the factors, so
it is solved by conjugate residuals, which never leave the range of the Hessian and never form it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.solvers.gradient.factored_mse import Constants, FactoredMse
from torchrelay.solvers.gradient.packing import BLOCKS_PER_SENDER
from torchrelay.utils.batches import for_draws

_GOAL = 1e-4  # the relative residual at which the solve stops
_ENOUGH = 1e-3  # and the most that counts as reliable if it runs out of rounds
_MOST_DRIFT = 1e-2
_ROUND = 16  # iterations between two looks at the residuals


class Optimum(NamedTuple):
    """What the search knows of a stationary point, batch first."""

    x: Tensor
    multipliers: Tensor
    """`(n, terms)`, summing to 1."""
    tied: Tensor
    """`(n, terms)`: whether a term attains the maximum."""
    scale: Tensor
    """`(n, blocks, rows)`, the inverse curvature of each row: the preconditioner."""


def stationary(model: FactoredMse, constants: Constants, optimum: Optimum) -> Tensor:
    """Return `optimum.x` with its implicit gradient, which is NaN for a draw whose system has no solution."""
    return _Stationary.apply(model, optimum, *constants)


class _Stationary(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, model: FactoredMse, optimum: Optimum, *constants: Tensor) -> Tensor:
        ctx.model, ctx.optimum = model, optimum
        ctx.save_for_backward(*constants)
        ctx.set_materialize_grads(False)
        return optimum.x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, v: Tensor | None) -> tuple[Tensor | None, ...]:
        if v is None:
            return (None,) * (2 + len(Constants._fields))
        constants = Constants(*ctx.saved_tensors)
        gradients = [torch.zeros_like(values) for values in constants]
        draws = v.flatten(1).any(1).nonzero().flatten()
        if len(draws):
            found = _pull_back(ctx.model, _take(constants, draws), _take(ctx.optimum, draws), v[draws])
            for gradient, part in zip(gradients, found, strict=True):
                gradient[draws] = part
        return None, None, *gradients


def _pull_back(model: FactoredMse, constants: Constants, optimum: Optimum, v: Tensor) -> list[Tensor]:
    x, multipliers, tied, scale = optimum
    size = v.abs().amax((1, 2, 3), keepdim=True)
    root = scale.sqrt().unsqueeze(-1)
    _, slope = model.terms(constants, x)

    # The normals of the constraints. Each tie is taken against the term with the largest multiplier.
    terms = torch.eye(tied.shape[1], dtype=x.dtype, device=x.device)
    ties = (terms - terms[multipliers.argmax(1)].unsqueeze(1)) * tied.unsqueeze(-1)
    normals = [slope(ties[:, j]) for j in range(tied.shape[1])]
    gradient = slope(multipliers)
    prices = -(x * gradient).sum((2, 3), keepdim=True)
    sources = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[::BLOCKS_PER_SENDER, :, None, None]
    binding = (x.square().sum((2, 3), keepdim=True) > 1 - 1e-9) & (prices > 0) & (sources.sum(0) > 0)
    normals += [x * source * binding for source in sources]
    N = torch.stack([(root * normal).flatten(1) for normal in normals], 1)
    lengths = N.norm(dim=2, keepdim=True).clamp_min(1e-100)
    N = N / lengths
    ridge = 1e-12 * torch.eye(N.shape[1], dtype=x.dtype, device=x.device)
    coefficients = torch.linalg.solve_ex(N @ N.mT + ridge, N).result

    def hessian(draws: Tensor | slice) -> Callable[[Tensor], Tensor]:
        """The Hessian of the Lagrangian for some draws, in preconditioned coordinates."""
        at, r, bend = x[draws].clone().requires_grad_(), root[draws], (prices * binding)[draws]
        with torch.enable_grad():
            gradient = model.terms(_take(constants, draws), at)[1](multipliers[draws])

        def product(u: Tensor) -> Tensor:
            z = r * u.view_as(at)
            return (r * (torch.autograd.grad(gradient, at, z, retain_graph=True)[0] + bend * z)).flatten(1)

        return product

    def tangent(u: Tensor, normal: Tensor, dual: Tensor) -> Tensor:
        return u - ((dual @ u.unsqueeze(-1)) * normal).sum(1)

    def operator(draws: Tensor) -> Callable[[Tensor], Tensor]:
        product, normal, dual = hessian(draws), N[draws], coefficients[draws]
        return lambda u: tangent(product(u), normal, dual)

    right = (root * v / size).flatten(1)
    u, residual = _conjugate_residuals(operator, tangent(right, N, coefficients), right.norm(dim=1))
    along = (coefficients @ (right - hessian(slice(None))(u)).unsqueeze(-1)) / lengths
    a = (along[:, : tied.shape[1]] * ties).sum(1)

    inputs = [values.detach().requires_grad_() for values in constants]
    with torch.enable_grad():
        values, slope = model.terms(Constants(*inputs), x)
        total = (root * u.view_as(x) * slope(multipliers)).sum() + (a * values).sum()
    # Along the directions that the loss feels, the point may lie this far from the optimum.
    unsolved = tangent((root * gradient).flatten(1), N, coefficients).norm(dim=1)
    drift = unsolved * (root * u.view_as(x)).flatten(1).norm(dim=1) / right.norm(dim=1)
    factor = torch.where((residual <= _ENOUGH) & (drift <= _MOST_DRIFT), -size.flatten(), torch.nan)
    return [gradient * for_draws(factor, gradient) for gradient in torch.autograd.grad(total, inputs)]


def _conjugate_residuals(
    operator: Callable[[Tensor], Callable[[Tensor], Tensor]], right: Tensor, reference: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve `A u = right` for each row, with `operator(rows)` applying the symmetric `A` of those rows.

    Returns `u` and the residuals relative to `reference`. Rows stop one by one.
    """

    def ratio(a: Tensor, b: Tensor) -> Tensor:
        return torch.where(b != 0, a / b, 0)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(1, keepdim=True)

    state = [torch.zeros_like(right), right.clone(), *torch.zeros_like(right).repeat(2, 1, 1), right[:, :1] * 0]
    goal = (_GOAL * reference).square().unsqueeze(1)
    for _ in range(8 + 4 * right.shape[1] // _ROUND):
        rows = (dot(state[1], state[1]) > goal).flatten().nonzero().flatten()
        if not len(rows):
            break
        apply, least = operator(rows), goal[rows]
        u, r, p, Ap, previous = (values[rows] for values in state)
        for _ in range(_ROUND):
            Ar = apply(r)
            current = dot(r, Ar)
            keep = ratio(current, previous)
            p, Ap, previous = r + keep * p, Ar + keep * Ap, current
            length = torch.where(dot(r, r) > least, ratio(current, dot(Ap, Ap)), 0)
            u, r = u + length * p, r - length * Ap
        for values, part in zip(state, (u, r, p, Ap, previous), strict=True):
            values[rows] = part
    return state[0], state[1].norm(dim=1) / reference


def _take(group: Any, draws: Tensor | slice) -> Any:
    return type(group)(*[values[draws] for values in group])
