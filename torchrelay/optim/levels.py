"""Levels: a problem's values without their units. A search compares these, and its tolerance refers to them.

A formulation that knows the range of its terms has fixed levels. Any other has them measured where a search starts.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchrelay.optim.feasible import FeasibleSet

Gradient = Callable[[Tensor], Tensor]
"""From a weight for each output of a function to the gradient of their weighted sum."""
Function = Callable[[Tensor], tuple[Tensor, Gradient]]

RESOLVED = 1024
"""In rounding units: how close to its ceiling a term is still told from it. That keeps its level finite."""

MOST_DRIFT = 4
"""The factor by which a unit may be off before it is measured again."""

_PROBE = 0.02  # the length of the step that measures a curvature, relative to the point
_FLOOR = 0.01  # A value closer to zero than this share of its unit counts as that far from it.


class LogitLevels(NamedTuple):
    """For terms below a ceiling: `log((slope * term + floor) / (top - term))`, with all three `(n, 1)`.

    Differences count in proportion near the ceiling, and with a slope of 1 also near 0.
    """

    slope: Tensor
    floor: Tensor
    top: Tensor

    @classmethod
    def below(cls, ceiling: Tensor) -> "LogitLevels":
        """For terms between 0 and `ceiling`."""
        limits = torch.finfo(ceiling.dtype)
        return cls(torch.ones_like(ceiling), limits.tiny**0.25 * ceiling, (1 + RESOLVED * limits.eps) * ceiling)

    @classmethod
    def negative(cls, unit: Tensor) -> "LogitLevels":
        """For terms below 0, whose rounding errors are those of `unit`."""
        return cls(torch.zeros_like(unit), unit, RESOLVED * torch.finfo(unit.dtype).eps * unit)

    def __call__(self, terms: Tensor) -> tuple[Tensor, Gradient]:
        low, high = self.floor.addcmul(self.slope, terms), self.top - terms
        return (low / high).log(), lambda weights: (weights / high).addcdiv(weights * self.slope, low)

    def of_share(self, share: Tensor, value: Tensor) -> Tensor:
        """The change of level that counts as this `share` of `value`."""
        return share

    def as_share(self, change: Tensor, value: Tensor) -> Tensor:
        """The share of `value` that this `change` of level counts as."""
        return change


class AsinhLevels(NamedTuple):
    """For any values: `asinh((value - origin) / unit)`, which is linear near the origin and a logarithm far from it.

    The terms come first, and share their origin and unit. Each constraint has a unit of its own, and its origin at 0.
    """

    origin: Tensor
    """`(n, columns)`, as is `unit`."""
    unit: Tensor
    rounding: Tensor
    """`(n, columns)`: how far rounding may move each level."""

    def __call__(self, values: Tensor) -> tuple[Tensor, Gradient]:
        linear = (values - self.origin) / self.unit
        return linear.asinh(), lambda weights: weights / (self.unit * linear.hypot(torch.ones_like(linear)))

    def of_share(self, share: Tensor, value: Tensor) -> Tensor:
        return self.rounding[:, :1].addcmul(share, self._whole(value))

    def as_share(self, change: Tensor, value: Tensor) -> Tensor:
        return (change - 4 * self.rounding[:, :1]).clamp_min(0) / self._whole(value)

    def size(self, value: Tensor) -> Tensor:
        """What a tolerance is a share of: the value itself, unless it is far from its unit."""
        unit = self._unit_at(value)
        return value.abs().clamp(_FLOOR * unit, unit)

    def is_outgrown(self, value: Tensor) -> Tensor:
        """Whether `value` has fallen far towards zero, from an origin that had set the unit."""
        origin = self.origin[:, :1].abs()
        return (2 * MOST_DRIFT * value.abs() < origin) & (self.unit[:, :1] <= 2 * origin)

    def _whole(self, value: Tensor) -> Tensor:
        """That size, as a change of level."""
        return (value.abs() / self._unit_at(value)).clamp(_FLOOR, 1)

    def _unit_at(self, value: Tensor) -> Tensor:
        return self.unit[:, :1].hypot(value - self.origin[:, :1])


Levels = LogitLevels | AsinhLevels


def measured_levels(function: Function, feasible: FeasibleSet, constraints: int, x: Tensor) -> AsinhLevels:
    """Levels around `x`, in units that scale with the values and that no offset can spoil.

    The largest term and each constraint get a parabola along their gradient. Over a move as long as `x` itself, that
    changes by its *spread*, and it can fall by about its *gain*. The unit is the value, kept between those two.
    """
    values, gradient = function(x)
    terms, eps = values.shape[1] - constraints, torch.finfo(x.dtype).eps
    columns, top = torch.arange(values.shape[1], device=x.device), values[:, :terms].argmax(1, keepdim=True)
    sizes = feasible.for_entries(feasible.own_sizes(x))
    units, roundings = [], []
    for column in top, *range(terms, values.shape[1]):
        chosen = (columns == column).expand_as(values)
        value, rise = values.where(chosen, 0).sum(1, keepdim=True), gradient(chosen.to(x.dtype))
        slope, uphill = _length_and_direction(rise * sizes)
        there = feasible.within(x + _PROBE * sizes * uphill.nan_to_num(0))
        change = function(there)[0].where(chosen, 0).sum(1, keepdim=True) - value
        bend = (change - (rise * (there - x)).sum(1, keepdim=True)).abs().nan_to_num(0, 0) / _PROBE**2
        spread = slope + bend
        gain = slope * (slope / spread.where(spread > 0, 1))
        unit = value.abs().clamp(gain, spread).maximum(eps**0.5 * spread.maximum(value.abs()))
        unit = unit.where(spread > 0, value.abs().where(value != 0, 1))
        units.append(unit)
        roundings.append(4 * eps * (value.abs() + slope) / unit)

    def for_columns(first: Tensor, *others: Tensor) -> Tensor:
        return torch.cat([first.expand(-1, terms), *others], 1)

    origin = for_columns(values.gather(1, top), torch.zeros_like(values[:, terms:]))
    return AsinhLevels(origin, for_columns(*units), for_columns(*roundings))


def _length_and_direction(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Without the squares of the entries themselves, which may lie beyond the range of their type."""
    largest = rows.abs().amax(1, keepdim=True)
    rows = rows / largest.where(largest > 0, 1)
    length = vector_norm(rows, dim=1, keepdim=True)
    return largest * length, rows / length.clamp_min(1)
