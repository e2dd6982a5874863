"""The kinds of start. Each has a number, and random numbers of its own that all draws share."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrelay.model.topology import Topology
from torchrelay.solvers.starts import Recipes, can_share, direction_masks, informed_recipe
from torchrelay.utils.tensors import map_tensors


class Kind(NamedTuple):
    """How a start differs from random directions at full power."""

    focused: bool = False
    """It has each link's strongest directions, and strong users back off."""
    thinned: bool = False
    """Some users' last streams are nearly off. A search seldom finds out by itself which to give up."""
    selective: bool = False
    """The same for whole users."""
    fair: bool = False
    """It first searches for the least worst MSE, which keeps all streams.
    A sum readily gives up a user who would pay off later."""
    quiet: bool = False
    """It does so at a lower signal-to-noise ratio, where interference does not yet make an optimum of every choice."""


INFORMED, NAIVE = 0, 1
"""The numbers of the two starts that the factored formulation makes without chance."""
_CYCLE = (
    Kind(),
    Kind(fair=True),
    Kind(focused=True),
    Kind(thinned=True),
    Kind(fair=True, quiet=True),
    Kind(selective=True),
    Kind(thinned=True),
    Kind(fair=True, quiet=True),
)
_LEADS_DB, _NO_LEAD_DB = (-5, 20), 150
_THIN_CHANCE, _THINNED = 0.35, 0.05


def kind_of(number: int) -> Kind:
    return Kind() if number <= NAIVE else _CYCLE[(number - NAIVE - 1) % len(_CYCLE)]


class Variations(NamedTuple):
    """For some starts, in double precision on the host."""

    recipes: Recipes
    streams: Tensor
    """`(starts, J, streams)`: a factor for each stream's amplitude."""


@lru_cache(64)
def variations(topology: Topology, relay: int, numbers: range, seed: int) -> Variations:
    return map_tensors(lambda *parts: torch.cat(parts), *(_variation(topology, relay, i, seed) for i in numbers))


def _variation(topology: Topology, relay: int, number: int, seed: int) -> Variations:
    random, kind = np.random.default_rng([seed, number]), kind_of(number)
    from_last = np.array(topology.streams)[:, None] - np.arange(max(topology.streams))
    thinned = kind.thinned & (random.random((topology.nodes, 1)) < _THIN_CHANCE**from_last)
    thinned |= kind.selective & (random.random((topology.nodes, 1)) < _THIN_CHANCE)
    streams = torch.from_numpy(np.where(thinned, _THINNED, 1))[None]
    if number == INFORMED:
        return Variations(informed_recipe(topology, relay), streams)
    B, U = (mask * noise(random, 1, *mask.shape) for mask in direction_masks(topology))
    leads = 10 ** ((random.uniform(*_LEADS_DB, 2) if kind.focused else np.full(2, _NO_LEAD_DB)) / 10)
    shared = can_share(topology, relay) and random.random() < 0.5
    return Variations(
        Recipes(B, U, *(torch.from_numpy(np.array([x], float)) for x in (kind.focused, shared, leads))), streams
    )


def noise(random: np.random.Generator, *shape: int) -> Tensor:
    return torch.view_as_complex(torch.from_numpy(random.normal(size=(*shape, 2))))
