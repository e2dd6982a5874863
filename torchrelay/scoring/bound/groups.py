"""Which groups of users to bound, and the best of those bounds (step 1 of the proof)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.scoring.bound.gains import GainSearch, own_gains
from torchrelay.scoring.bound.prices import PriceSearch

# The steps of the search for the price matrices, for all pairs and for fewer, and then for the scalar prices alone.
_STEPS_FOR_ALL, _STEPS_FOR_SOME, _PRICE_STEPS = 24, 6, 24
_FIRST_LENGTH, _LAST_LENGTH = 0.2, 0.03


class Links(NamedTuple):
    """Each sender with the receiver that decodes it, in unit form and double precision.

    Attributes:
        up: `(n, directions, K, Nr, tx antennas)`, the sender's uplink; zero if the link has no weight.
        down: `(n, directions, K, Nr, rx antennas)`, the conjugate transpose of the receiver's downlink, likewise.
        weights: `(n, directions, K, streams)`, the receiver's weight, and 0 for a padded stream.
    """

    up: Tensor
    down: Tensor
    weights: Tensor


def best_bound(links: Links, worst: bool) -> Tensor:
    """`(n,)`, a bound on the largest weighted error if `worst`, and otherwise on their sum."""
    draws, directions, pairs, streams = links.weights.shape
    users = [x.flatten(1, 2) for x in (links.weights, own_gains(links.up, streams), own_gains(links.down, streams))]
    weights, h, g = (x.reshape(-1, 1, streams) for x in users)
    alone = PriceSearch(weights, h, g, worst).bound(_PRICE_STEPS).view(draws, directions, pairs)
    alone = alone.amax(1) if worst else alone.sum(1)
    bounds = [alone.amax(1) if worst else alone.sum(1)]
    if directions * pairs > 1:
        bounds.append(PriceSearch(users[0], users[1], users[2], worst).bound(_PRICE_STEPS))

    alone, order = alone.sort(dim=1, descending=True, stable=True)
    ranked = [x.take_along_dim(order.view(draws, 1, pairs, *[1] * (x.ndim - 3)), 2) for x in links]
    for size in _group_sizes(pairs):
        group = Links(*(x[:, :, :size] for x in ranked))
        bound = _together(group, worst, _STEPS_FOR_ALL if size == pairs else _STEPS_FOR_SOME)
        bounds.append(bound if worst else bound + alone[:, size:].sum(1))
    return torch.stack(bounds).amax(0)


def _group_sizes(pairs: int) -> list[int]:
    """All pairs, and two thirds of the size before, down to 2."""
    return [pairs, *_group_sizes(2 * pairs // 3)] if pairs > 1 else []


def _together(links: Links, worst: bool, steps: int) -> Tensor:
    """The bound with all links of a direction in one group."""
    weights = links.weights
    if worst:
        # The largest weighted error is at least this multiple of the group's total error.
        inverse = torch.where(weights[..., :1] > 0, 1 / weights[..., :1], 0).sum(-2, keepdim=True)
        weights = torch.where(weights > 0, 1 / inverse, 0)
    weights = weights.flatten(2).sort(descending=True).values
    up = GainSearch(links.up, weights.shape[-1], pooled=False)
    down = GainSearch(links.down, weights.shape[-1], pooled=True)
    prices = PriceSearch(weights, up.gains, down.gains, worst)
    for _ in range(3):
        prices.step()
    for step in range(steps):
        prices.step()
        _, power_up, power_down = prices.step()
        length = _FIRST_LENGTH + (_LAST_LENGTH - _FIRST_LENGTH) * step / steps
        up.step(power_up, length)
        down.step(power_down, length)
        prices.set_gains(up.gains, down.gains)
    prices.set_gains(up.proven_gains(), down.proven_gains())
    return prices.bound(_PRICE_STEPS)
