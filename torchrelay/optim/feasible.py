"""Feasible sets: nested limits on the energy (sum of squares) of groups of variables.

A *limit* is a tensor `(..., groups)` of upper bounds, in which infinity is no bound. It cuts a row of energies into
that many equal runs, and bounds the sum of each. Limits come in sequences from fine to coarse, where each group lies
within one group of the next. A limit is *active* where it binds: the point is on it, and the objective would gain by
going past it.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

Flags = tuple[tuple[Tensor, ...], ...]
"""For each part and each of its limits, a flag for each group."""

_ROUNDING = 16  # A load within this many rounding units of 1 is on its limit.


def group_sums(energies: Tensor, limit: Tensor) -> Tensor:
    """Sum the last axis over each group of `limit`."""
    return energies if energies.shape[-1] == limit.shape[-1] else energies.unflatten(-1, (limit.shape[-1], -1)).sum(-1)


def spread(values: Tensor, count: int) -> Tensor:
    """Give each of `count` members the value of its group."""
    if count == values.shape[-1]:
        return values
    return values.unsqueeze(-1).expand(*values.shape, count // values.shape[-1]).flatten(-2)


def overload(energies: Tensor, limits: Sequence[Tensor], slack: float = 0) -> Tensor:
    """What to divide `energies` by to scale down each group that is past `1 + slack` times its limit, finest first."""
    excess = torch.ones_like(energies)
    for limit in limits:
        load = group_sums(energies / excess, limit) / limit
        excess = excess * spread(load.where(load > 1 + slack, 1), excess.shape[-1])
    return excess


def highest_load(energies: Tensor, limits: Sequence[Tensor]) -> Tensor:
    """`(...)`: the energy of a group over its limit, for the tightest."""
    return reduce(torch.maximum, [(group_sums(energies, limit) / limit).amax(-1) for limit in limits])


def without_implied(limits: Sequence[Tensor], used: Tensor) -> tuple[Tensor, ...]:
    """Lift each limit that the finer ones imply, since both would be active at once and share one multiplier.

    `used` has a flag for each energy, which is false on any padding.
    """
    reach, found = torch.where(used, torch.inf, 0), []
    for limit in limits:
        reach = group_sums(reach, limit)
        found.append(limit.where(reach > limit * (1 + _ROUNDING * torch.finfo(limit.dtype).eps), torch.inf))
        reach = reach.minimum(limit.detach())
    return tuple(found)


class Part(NamedTuple):
    """A stretch of `x`."""

    shape: tuple[int, int, int, int]
    """`(blocks, rows, columns, reals)`. A step is measured block by block, each row gets a step length of its own,
    and the limits bound the energies of all blocks' columns, in a row. A complex entry has 2 reals."""
    weight: Tensor
    """`(blocks,)`. A block's length times this is its *size*, to which a step is relative."""
    limits: tuple[Tensor, ...]
    typical: float = 1
    """A shorter block counts as this long, so that it can leave zero and cross it. With 0, a block grows and fades by
    factors alone, which suits one whose sign is free and whose best length may lie anywhere."""
    origin: Tensor | None = None
    """Where the variables that the part stands for are zero, if not at `x = 0`. It broadcasts to the part, whose
    blocks then share one distance from it."""


class FeasibleSet(NamedTuple):
    """Where `x` may lie: it is its `parts` one after the other, each within its own limits."""

    parts: tuple[Part, ...]
    first_scale: float = 0.3
    """The guess at a block's inverse curvature before any step, over the square of its size."""

    def split(self, x: Tensor) -> list[Tensor]:
        """Views of `x`, `(..., size)`, in the shapes of the parts."""
        return _cut(x, [part.shape for part in self.parts])

    def lengths(self, x: Tensor) -> Tensor:
        """`(n, all blocks)`."""
        return _joined([vector_norm(view.flatten(2), dim=2) for view in self.split(x)])

    def extents(self, x: Tensor) -> Tensor:
        """The same, but no less than the typical lengths."""
        least, views = torch.finfo(x.dtype).tiny ** 0.25, zip(self.split(x), self.parts, strict=True)
        return _joined([vector_norm(view.flatten(2), dim=2).clamp_min(part.typical or least) for view, part in views])

    def sizes(self, x: Tensor) -> Tensor:
        """`(n, all blocks)`: what a step is measured against."""
        return self.extents(x) * self._weights()

    def own_sizes(self, x: Tensor) -> Tensor:
        """The same, but less where a block lies near its origin, as it does under a limit far above the need."""
        own = _joined([_own_lengths(view, part) for view, part in zip(self.split(x), self.parts, strict=True)])
        extents = self.extents(x)
        return own.clamp(torch.finfo(x.dtype).eps ** 0.5 * extents, extents).where(own > 0, extents) * self._weights()

    def block_sums(self, x: Tensor) -> Tensor:
        return _joined([view.sum((2, 3, 4)) for view in self.split(x)])

    def row_sums(self, x: Tensor) -> Tensor:
        """`(..., size)` to `(..., all rows)`."""
        return _joined([view.sum((-2, -1)) for view in self.split(x)], -2)

    def for_rows(self, of_blocks: Tensor) -> Tensor:
        """Give each row the number of its block."""
        return self._repeated(of_blocks, [part.shape[1] for part in self.parts])

    def for_entries(self, of_blocks: Tensor) -> Tensor:
        """The same for each entry of `x`."""
        return self._repeated(of_blocks, [prod(part.shape[1:]) for part in self.parts])

    def scaled(self, x: Tensor, of_rows: Tensor) -> Tensor:
        """`x` with each row times its number."""
        return _joined([view * rows for view, rows in zip(self.split(x), self._by_row(of_rows), strict=True)])

    def touching(self, x: Tensor, within: float) -> Flags:
        """The limits on which `x` lies, to within this share of them."""
        return tuple(
            tuple(_column_sums(view.square(), limit) > (1 - within) * limit for limit in part.limits)
            for view, part in zip(self.split(x), self.parts, strict=True)
        )

    def project(self, x: Tensor, active: Flags) -> tuple[Tensor, Flags]:
        """Scale `x` onto the `active` limits and onto any that it is past. Return it with the limits that it is on."""
        views, flags = zip(*(_onto_limits(*each, clip=True) for each in self._each(x, active)), strict=True)
        return _joined(views), flags

    def within(self, x: Tensor) -> Tensor:
        """Scale `x` onto any limits that it is past."""
        return self.project(x, self.touching(x, -torch.inf))[0]

    def hold(self, x: Tensor, active: Flags) -> Tensor:
        """Scale `x` onto the `active` limits and no others. This is smooth in `x` and in the limits."""
        return _joined([_onto_limits(*each, clip=False)[0] for each in self._each(x, active)])

    def tangent(self, x: Tensor, gradient: Tensor, on_limit: Flags) -> tuple[Tensor, Flags]:
        """Return `gradient` less what would lead past a limit that `x` is on, and those limits: the active ones."""
        pairs = zip(self.split(gradient), self._each(x, on_limit), strict=True)
        views, flags = zip(*(_tangent(part, *each) for part, each in pairs), strict=True)
        return _joined(views), flags

    def nearest(self, x: Tensor, steps: Tensor) -> Tensor:
        """The nearest feasible point where a row's distance counts by `1 / steps`. It is continuous in all inputs."""
        each = zip(self.split(x), self._by_row(steps), self.parts, strict=True)
        return _joined([_nearest(view, rows, part.limits) for view, rows, part in each])

    def _repeated(self, of_blocks: Tensor, counts: Sequence[int]) -> Tensor:
        pieces = _cut(of_blocks, [(part.shape[0], 1) for part in self.parts])
        return _joined([piece.expand(-1, -1, count) for piece, count in zip(pieces, counts, strict=True)])

    def _weights(self) -> Tensor:
        return _joined([part.weight for part in self.parts], 0)

    def _each(self, x: Tensor, flags: Flags) -> Iterator[tuple[Tensor, tuple[Tensor, ...], tuple[Tensor, ...]]]:
        return zip(self.split(x), (part.limits for part in self.parts), flags, strict=True)

    def _by_row(self, of_rows: Tensor) -> list[Tensor]:
        return _cut(of_rows, [(*part.shape[:2], 1, 1) for part in self.parts])


def _own_lengths(x: Tensor, part: Part) -> Tensor:
    if part.origin is None:
        return vector_norm(x.flatten(2), dim=2)
    blocks = part.shape[0]
    return (vector_norm((x - part.origin).flatten(1), dim=1, keepdim=True) / blocks**0.5).expand(-1, blocks)


def _onto_limits(
    x: Tensor, limits: Sequence[Tensor], active: Sequence[Tensor], *, clip: bool
) -> tuple[Tensor, tuple[Tensor, ...]]:
    """An active group takes its limit. The rest of the group around it is scaled together into what that leaves."""
    if not limits:
        return x, ()
    energies, least = _column_sums(x.square(), limits[0]), torch.finfo(x.dtype).tiny ** 0.5
    free, loads = energies, [energies / limits[0]]
    taken: Any = 0
    for finer, held, limit in zip(limits, active, limits[1:], strict=False):
        free, taken = group_sums(free.masked_fill(held, 0), limit), group_sums(torch.where(held, finer, taken), limit)
        loads.append(free.clamp_min(least) / (limit - taken).clamp_min(least))
    excess, near = x.new_ones(1), 1 - _ROUNDING * torch.finfo(x.dtype).eps
    for load, held in zip(reversed(loads), reversed(active), strict=True):
        excess = spread(excess, load.shape[1])
        on_limit = held | (load > near * excess) if clip else held
        excess = load.where(on_limit, excess)
    # A group that has just met its limit leaves the one around it short. Flagged as on its own limit, that one would
    # jump there with any further step, however short.
    coarser = [group_sums(energies / excess, limit) > near * limit for limit in limits[1:] if clip]
    return x * _for_columns(excess.rsqrt(), x), (on_limit, *coarser)


def _tangent(
    gradient: Tensor, x: Tensor, limits: Sequence[Tensor], on_limit: Sequence[Tensor]
) -> tuple[Tensor, tuple[Tensor, ...]]:
    """A limit is active if more energy is worth more to its group than to the free rest of the group around it."""
    if not limits:
        return gradient, ()
    outward, active = _column_sums(x * gradient, limits[0]), list(on_limit)
    energies = _column_sums(x.square(), limits[0]) if limits[1:] else limits[0]
    # A limit that turns out not to be active changes the rates of those around it, so each takes another sweep.
    for _ in limits:
        sums, rates = (outward, energies), [outward / energies]
        for held, limit in zip(active, limits[1:], strict=False):
            sums = group_sums(sums[0].masked_fill(held, 0), limit), group_sums(sums[1].masked_fill(held, 0), limit)
            rates.append(sums[0] / sums[1].clamp_min(torch.finfo(x.dtype).tiny ** 0.25))
        rate = x.new_zeros(1)
        for i in reversed(range(len(limits))):
            rate = spread(rate, rates[i].shape[1])
            active[i] = active[i] & (rates[i] < rate)
            rate = rates[i].where(active[i], rate)
    return gradient.addcmul(_for_columns(rate, x), x, value=-1), tuple(active)


def _nearest(x: Tensor, steps: Tensor, limits: Sequence[Tensor]) -> Tensor:
    """It is `x / (1 + price * steps)`. Newton's method on the inverse length finds each group's price."""
    if not limits:
        return x
    energies, prices = x.square().sum(4, keepdim=True) + 1e-13, [x.new_zeros(1, 1) for _ in limits]
    shrink = torch.ones_like(steps)
    for _ in range(3 * len(limits) ** 2):  # Each limit's step disturbs the others'.
        for i, limit in enumerate(limits):
            parts, bounded = energies * shrink.square(), limit.isfinite()
            energy, fall = _column_sums(parts, limit), _column_sums(parts * steps * shrink, limit)
            past = ((energy / limit.where(bounded, 1)).sqrt() - 1) * bounded
            prices[i] = (prices[i] + past * energy / fall.clamp_min(1e-15)).clamp_min(0)
            shrink = 1 / (1 + reduce(torch.add, [_for_columns(price, x) for price in prices]) * steps)
    return x * shrink * _for_columns(overload(_column_sums(energies * shrink.square(), limits[0]), limits).rsqrt(), x)


def _column_sums(values: Tensor, limit: Tensor) -> Tensor:
    """Sum what is shaped like a part over each group of `limit`."""
    if limit.shape[-1] == values.shape[1]:
        return values.sum((2, 3, 4))
    return group_sums(values.sum((2, 4)).flatten(1), limit)


def _for_columns(values: Tensor, x: Tensor) -> Tensor:
    """Shape a value for each group so that it broadcasts against the part `x`."""
    blocks = x.shape[1]
    return spread(values, blocks * (x.shape[3] if values.shape[1] > blocks else 1)).view(len(values), blocks, 1, -1, 1)


def _cut(x: Tensor, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    pieces = x.split_with_sizes([prod(shape) for shape in shapes], -1) if shapes[1:] else [x]
    return [piece.view(*x.shape[:-1], *shape) for piece, shape in zip(pieces, shapes, strict=True)]


def _joined(views: Sequence[Tensor], first_axis: int = 1) -> Tensor:
    flat = [view.flatten(first_axis) for view in views]
    return flat[0] if len(flat) == 1 else torch.cat(flat, -1)
