"""Bringing a quadratic step to numbers of order one, whatever the SNR.

Conic solvers report success on badly scaled data. At low SNR a step changes the MSE in its last digits, and at high
SNR it hardly moves the design. So each step is stated in the change of the design, and the change, the gain and every
constraint get a unit of their own. The solution does not depend on these units, so they carry no gradient.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Quadratics(NamedTuple):
    """m functions `value + gradient . d + |R(d)|^2` of a real vector `d`; `curvature` is about `|R(d)|^2 / |d|^2`."""

    value: Tensor  # (n, m)
    gradient: Tensor  # (n, m, len(d))
    curvature: Tensor  # (n, m)


class Scaled(NamedTuple):
    """The program of `programs.py`, in `z = d / length`.

    Attributes:
        length: `(n,)`.
        error_gain: `(n, J)`, the factor on each error's `R`.
        limit_gain: `(n, limits)`, the factor on each limit's `R`.
        rows: The parameters `linear`, `offset` and `slope`.
    """

    length: Tensor
    error_gain: Tensor
    limit_gain: Tensor
    rows: tuple[Tensor, Tensor, Tensor]


def scale_step(errors: Quadratics, weights: Tensor, objective: str, limits: Quadratics) -> Scaled:
    """Scale the problem of minimizing the objective of `errors` while `limits` stay at or below 1."""
    weights = weights + 1e-10  # Below the solver's tolerance; it keeps the square root differentiable.
    errors = Quadratics(weights * errors.value, weights[..., None] * errors.gradient, weights * errors.curvature)
    if objective == "sum":
        errors = Quadratics(*(x.sum(1, keepdim=True) for x in errors))

    with torch.no_grad():
        top, worst = errors.value.max(1, keepdim=True)
        steepness = errors.gradient.norm(dim=-1)
        pull = steepness.gather(1, worst).clamp_min(1e-12 * top)
        length = (pull / errors.curvature.gather(1, worst)).clamp(1e-6, 1)
        gain = length * pull
        error_unit = (length * steepness).maximum(top - errors.value).maximum(gain)
        limit_unit = (length * limits.gradient.norm(dim=-1)).maximum(1 - limits.value).maximum(1e-6 * length)
        unit = torch.cat([error_unit, limit_unit], 1)
        slope = torch.cat([gain / error_unit, torch.zeros_like(limit_unit)], 1)

    linear = torch.cat([errors.gradient, limits.gradient], 1) * (length / unit)[..., None]
    offset = torch.cat([errors.value - top, limits.value - 1], 1) / unit
    return Scaled(
        length[:, 0], length * (weights / error_unit).sqrt(), length * limit_unit.rsqrt(), (linear, offset, slope)
    )
