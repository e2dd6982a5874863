"""Bringing a quadratic step to numbers of order one, whatever the SNR.

Conic solvers report success on badly scaled data. At low SNR a step changes the MSE in its last digits, and at high
SNR it hardly moves the design. So each step is stated in the change of the design, and the change, the gain and every
constraint get a unit of their own. The solution does not depend on these units, so they carry no gradient.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_SHORTEST = 1e-6


class Quadratics(NamedTuple):
    """m functions `value + gradient . d + |R(d)|^2` of a real vector `d`; `curvature` is about `|R(d)|^2 / |d|^2`."""

    value: Tensor  # (n, m)
    gradient: Tensor  # (n, m, len(d))
    curvature: Tensor  # (n, m)


class Scaled(NamedTuple):
    """The program of `programs.py`, in `z = d / length`.

    Attributes:
        length: `(n, 1)`.
        gains: `(n, J + limits)`, the factor on the `R` of each error and of each limit.
        rows: The parameters `linear`, `offset` and `slope`.
    """

    length: Tensor
    gains: Tensor
    rows: tuple[Tensor, Tensor, Tensor]


def scale_step(errors: Quadratics, objective: str, limits: Quadratics) -> Scaled:
    """Scale the problem of minimizing the objective of `errors` while `limits` stay at or below 0."""
    receivers = errors.value.shape[1]
    if objective == "sum":
        errors = Quadratics(*(x.sum(1, keepdim=True) for x in errors))
    with torch.no_grad():
        steepness = errors.gradient.norm(dim=-1)
        length = (steepness / errors.curvature).gather(1, errors.value.argmax(1, keepdim=True))
        length = length.nan_to_num(1).clamp(_SHORTEST, 1)
    top, unit, slope = error_units(errors.value, length * steepness)
    rows = _join(errors._replace(value=errors.value - top), limits)
    limit_unit = _limit_units(limits, length)
    scaled = _scaled(rows, length, torch.cat([unit, limit_unit], 1), torch.cat([slope, 0 * limit_unit], 1))
    gains = scaled.gains.split([unit.shape[1], limit_unit.shape[1]], 1)
    return scaled._replace(gains=torch.cat([gains[0].expand(-1, receivers), gains[1]], 1))


def scale_projection(errors: Quadratics, limits: Quadratics, length: Tensor) -> Scaled:
    """Scale the problem of finding the shortest `d`, of about `length`, that keeps all functions at or below 0."""
    rows, length = _join(errors, limits), length.detach().clamp_min(_SHORTEST).unsqueeze(1)
    unit = _limit_units(rows, length)
    return _scaled(rows, length, unit, torch.zeros_like(unit))


def _join(errors: Quadratics, limits: Quadratics) -> Quadratics:
    return Quadratics(*(torch.cat(parts, 1) for parts in zip(errors, limits, strict=True)))


@torch.no_grad()
def _limit_units(limits: Quadratics, length: Tensor) -> Tensor:
    return (length * limits.gradient.norm(dim=-1)).maximum(-limits.value).maximum(_SHORTEST * length)


def _scaled(rows: Quadratics, length: Tensor, unit: Tensor, slope: Tensor) -> Scaled:
    return Scaled(length, length * unit.rsqrt(), (rows.gradient * (length / unit)[..., None], rows.value / unit, slope))


@torch.no_grad()
def error_units(value: Tensor, reach: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the largest error, each error's unit and its `slope`, given how far a step can move each error."""
    top, worst = value.max(1, keepdim=True)
    gain = reach.gather(1, worst).maximum(1e-12 * top.abs()).clamp_min(1e-30)
    unit = reach.maximum(top - value).maximum(gain)
    return top, unit, gain / unit


def positive(weights: Tensor) -> Tensor:
    """Lift zero weights by a negligible amount, so that their square roots have a gradient."""
    return weights + 1e-10 * (weights == 0)
