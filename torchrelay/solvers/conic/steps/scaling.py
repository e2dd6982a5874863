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


class Rows(NamedTuple):
    """The parameters of the constraints `sum |R_i(z)|^2 + linear_i z + offset_i <= slope_i t` of `cvx/programs.py`."""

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


def scale_step(terms: Quadratics, limits: Quadratics) -> ScaledStep:
    """Scale the problem of minimizing the largest of `terms` while `limits` stay at or below 0."""
    with torch.no_grad():
        steepness = terms.gradient.norm(dim=-1)
        length = (steepness / terms.curvature).gather(1, terms.value.argmax(1, keepdim=True))
        length = length.nan_to_num(1).clamp(_SHORTEST, 1)
    top, unit, slope = term_units(terms.value, length * steepness)
    rows = _join(terms._replace(value=terms.value - top), limits)
    limit_unit = _limit_units(limits, length)
    return _scaled(rows, length, torch.cat([unit, limit_unit], 1), torch.cat([slope, 0 * limit_unit], 1))


def scale_projection(terms: Quadratics, limits: Quadratics, length: Tensor) -> ScaledStep:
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


def lifted_weights(weights: Tensor) -> Tensor:
    """Lift zero weights by a negligible amount, so that their square roots have a gradient."""
    return weights + 1e-10 * (weights == 0)
