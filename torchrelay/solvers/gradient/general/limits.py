"""The general search's feasible set: a limit on each node, and one on each of its antennas."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrelay.model.problem import Problem

_NEVER = 4.0  # a limit that cannot bind, since no node's power exceeds 1
_ROUNDING = 16


def power_limits(problem: Problem) -> Tensor:
    """`(n, J + 1, antennas + 1)`: for each sender and then the relay, each antenna's limit and then the node's."""
    like, extras = problem.weights, problem.extras
    senders, relay, antennas = problem.H.shape[1:]
    sources = like.new_full((len(like), senders, antennas), _NEVER)
    sources = sources if extras.source_antenna_power is None else extras.source_antenna_power.clamp_max(_NEVER)
    relays = like.new_full((len(like), relay), _NEVER)
    relays = relays if extras.relay_antenna_power is None else extras.relay_antenna_power.clamp_max(_NEVER)
    used = problem.topology.precoder_mask(like.device)[..., 0]
    most = torch.cat([(sources * used).sum(-1), relays.sum(-1, keepdim=True)], 1)
    # Where the antennas' limits imply the node's, both would bind at once and share one multiplier.
    total = torch.where(most > 1 + _ROUNDING * torch.finfo(like.dtype).eps, 1.0, _NEVER).to(like.dtype)
    each = [pad(x, (0, max(relay, antennas) - x.shape[-1]), value=_NEVER) for x in (sources, relays.unsqueeze(1))]
    return torch.cat([torch.cat(each, 1), total.unsqueeze(-1)], -1)


class NodeLimits(NamedTuple):
    """A `FeasibleSet` for the `x` of `variables.py`. Its flags have the shape of `power_limits`."""

    limits: Tensor
    weight: Tensor
    senders: int

    def of(self, constants: Any) -> "NodeLimits":
        return self._replace(limits=constants.limits)

    def no_flags(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x), *self.limits.shape[1:], dtype=torch.bool)

    def project(self, x: Tensor, pressed: Tensor) -> tuple[Tensor, Tensor]:
        """Pressed antennas take their limit. The others are scaled together into what that leaves of the node's."""
        each, held = self.limits[..., :-1], pressed[..., :-1]
        powers, near = self._by_antenna(x * x), 1 - _ROUNDING * torch.finfo(x.dtype).eps
        room, free = self._room(powers, held)
        full = pressed[..., -1:] | (free > near * room)
        capped = held | (powers * torch.where(full, room / free, 1) > near * each)
        factors = self._factors(powers, capped, full, room / free)
        # An antenna that has just met its limit leaves the node short of its own. Flagged as on that, the node would
        # jump there with any further step, however short.
        full = (powers * factors.square()).sum(-1, keepdim=True) > near * self.limits[..., -1:]
        return self._scaled(x, factors), torch.cat([capped, full], -1)

    def held(self, x: Tensor, pressed: Tensor) -> Tensor:
        """`x` scaled onto the `pressed` limits and no others. This is smooth in `x` and in the limits."""
        powers, capped = self._by_antenna(x * x), pressed[..., :-1]
        room, free = self._room(powers, capped)
        return self._scaled(x, self._factors(powers, capped, pressed[..., -1:], room / free))

    def tangent(self, x: Tensor, gradient: Tensor, on_limit: Tensor) -> tuple[Tensor, Tensor]:
        """An antenna presses if more power is worth more to it than to the node's free antennas."""
        powers, pulls = self._by_antenna(x * x).clamp_min(_least(x)), -self._by_antenna(x * gradient)

        def node_price(capped: Tensor) -> Tensor:
            pull, power = (values.masked_fill(capped, 0).sum(-1, keepdim=True) for values in (pulls, powers))
            return (pull / power.clamp_min(_least(x) ** 0.5)).clamp_min(0) * on_limit[..., -1:]

        prices = pulls / powers
        capped = on_limit[..., :-1] & (prices > node_price(on_limit[..., :-1]))
        price = node_price(capped)
        return gradient + self._scaled(x, prices.where(capped, price)), torch.cat([capped, price > 0], -1)

    def _room(self, powers: Tensor, capped: Tensor) -> tuple[Tensor, Tensor]:
        """The node's power that is left for the antennas that are not `capped`, and what they use."""
        room = self.limits[..., -1:] - (self.limits[..., :-1] * capped).sum(-1, keepdim=True)
        free = powers.masked_fill(capped, 0).sum(-1, keepdim=True)
        return room.clamp_min(_least(powers)), free.clamp_min(_least(powers))

    def _factors(self, powers: Tensor, capped: Tensor, full: Tensor, share: Tensor) -> Tensor:
        return torch.where(capped, self.limits[..., :-1] / powers.where(capped, 1), share.where(full, 1)).sqrt()

    def _by_antenna(self, entries: Tensor) -> Tensor:
        """Sum what is shaped like `x` to `(n, J + 1, antennas)`."""
        sums = entries.sum(2)
        sums = sums[..., ::2] + sums[..., 1::2]
        return torch.cat([sums[:, : self.senders], sums[:, self.senders :].sum(1, keepdim=True)], 1)

    def _scaled(self, x: Tensor, factors: Tensor) -> Tensor:
        """The transpose of `_by_antenna`, times `x`."""
        factors = torch.cat([factors[:, :-1], factors[:, -1:].expand(-1, self.senders, -1)], 1)
        return x * factors.repeat_interleave(2, -1).unsqueeze(2)


def node_limits(problem: Problem) -> NodeLimits:
    senders = problem.topology.nodes
    return NodeLimits(
        power_limits(problem), problem.weights.new_tensor([1] * senders + [senders**0.5] * senders), senders
    )


def _least(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny ** 0.5
