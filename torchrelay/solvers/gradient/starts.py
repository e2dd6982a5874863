"""The kinds of start. Each has a number, and random numbers of its own that all draws share."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrelay.model.topology import Topology
from torchrelay.solvers.gradient.general_errors import orthonormalized, relay_columns
from torchrelay.solvers.starts import Recipes, can_share, direction_masks, informed_recipe
from torchrelay.utils.tensors import energy, normalized


class Kind(NamedTuple):
    """How a start differs from random directions at full power."""

    focused: bool = False
    """Strong users back off. In the factored formulation it also has each link's strongest directions."""
    thinned: bool = False
    """Some users' last streams are nearly off. A search seldom finds out by itself which to give up."""
    selective: bool = False
    """The same for whole users."""
    fair: bool = False
    """It first minimizes an error that keeps all streams: the worst MSE, or in the general formulation that of
    `continuation.py`. A search readily gives up a stream that would pay off later."""
    quiet: bool = False
    """It begins at a lower signal-to-noise ratio, where interference does not yet make an optimum of every choice."""
    aimed: bool = False
    """A surface and the beams are turned towards all pairs, as `aiming.py` does it."""
    partial: bool = False
    """They are turned towards one pair: the strongest, then the next, and so on."""


INFORMED, NAIVE = 0, 4
"""The numbers of the two starts that the factored formulation makes without chance."""
_FIRST = Kind(), Kind(), Kind(focused=True), Kind(fair=True), Kind()
_CYCLE = (
    Kind(thinned=True),
    Kind(fair=True, quiet=True),
    Kind(selective=True),
    Kind(thinned=True),
    Kind(focused=True, fair=True, quiet=True),
    Kind(),
    Kind(fair=True),
    Kind(focused=True),
)
_GENERAL_CYCLE = (
    Kind(aimed=True),
    Kind(aimed=True, partial=True, quiet=True),
    Kind(fair=True, quiet=True),
    Kind(aimed=True, partial=True, quiet=True),
    Kind(thinned=True, fair=True, quiet=True),
    Kind(aimed=True, partial=True, thinned=True, quiet=True),
    Kind(aimed=True, partial=True, focused=True, fair=True, quiet=True),
    Kind(selective=True),
)
_LEADS_DB, _NO_LEAD_DB = (-5, 20), 150
_THIN_CHANCE, _THINNED = 0.35, 0.05
_HARDLY_SPARED = 0.1


def kind_of(number: int) -> Kind:
    return _FIRST[number] if number < len(_FIRST) else _CYCLE[(number - len(_FIRST)) % len(_CYCLE)]


def general_kind_of(number: int) -> Kind:
    return _GENERAL_CYCLE[number % len(_GENERAL_CYCLE)]


def leader_of(number: int) -> int:
    """How many `partial` starts come before this one."""
    cycles, rest = divmod(number, len(_GENERAL_CYCLE))
    partial = [kind.partial for kind in _GENERAL_CYCLE]
    return cycles * sum(partial) + sum(partial[:rest])


@lru_cache(64)
def factored_recipes(
    topology: Topology, relay: int, numbers: range, seed: int, dtype: torch.dtype
) -> tuple[Recipes, Tensor | None]:
    """On the host. If any start is thinned, a factor for each stream's amplitude follows, `(starts, J, streams)`."""
    each = (_recipe(topology, relay, kind_of(number), number, seed) for number in numbers)
    recipes, streams = zip(*each, strict=True)
    if INFORMED in numbers:
        recipes = informed_recipe(topology, relay), *recipes[1:]
    factors = torch.stack(streams).to(dtype.to_real())
    joined = Recipes._make(map(torch.cat, zip(*recipes, strict=True)))
    return joined.to(dtype), None if (factors == 1).all() else factors


@lru_cache(256)
def general_start(topology: Topology, relay: int, number: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """`B`, the blocks of `T`, and the `U` of `steering.py`, in double precision on the host."""
    kind, host = general_kind_of(number), torch.device("cpu")
    recipe, streams = _recipe(topology, relay, kind, number, seed)
    B, U = (normalized(x[0] * streams.unsqueeze(1)) * streams.amax(1)[:, None, None] for x in (recipe.B, recipe.U))
    T = topology.in_blocks(_noise(np.random.default_rng([seed, number, 1]), relay, relay_columns(topology)))
    if topology.passive:
        T = orthonormalized(topology, T)[0]
    else:
        T = T if topology.block_size == 1 else T * (streams * topology.precoder_mask(host)[:, 0]).flatten()
        T = T / energy(T).sum().sqrt()
    if topology.base_station:
        B, U = (x / energy(x).sum().sqrt() for x in (B, U))
    # A sender that cannot null all other streams would fold its own onto the one direction that leaks least.
    nulling = min(topology.tx_antennas) >= sum(topology.streams) and not kind.fair
    return B, T, U if nulling else _HARDLY_SPARED * U


def _recipe(topology: Topology, relay: int, kind: Kind, number: int, seed: int) -> tuple[Recipes, Tensor]:
    random = np.random.default_rng([seed, number])
    from_last = np.array(topology.streams)[:, None] - np.arange(max(topology.streams))
    thinned = kind.thinned & (random.random((topology.nodes, 1)) < _THIN_CHANCE**from_last)
    thinned |= kind.selective & (random.random((topology.nodes, 1)) < _THIN_CHANCE)
    streams = torch.from_numpy(np.where(thinned, _THINNED, 1))
    B, U = (mask * _noise(random, 1, *mask.shape) for mask in direction_masks(topology))
    leads = 10 ** ((random.uniform(*_LEADS_DB, 2) if kind.focused else np.full(2, _NO_LEAD_DB)) / 10)
    shared = can_share(topology, relay) and random.random() < 0.5
    return Recipes(B, U, *(torch.from_numpy(np.array([x], float)) for x in (kind.focused, shared, leads))), streams


def _noise(random: np.random.Generator, *shape: int) -> Tensor:
    return torch.view_as_complex(torch.from_numpy(random.normal(size=(*shape, 2))))
