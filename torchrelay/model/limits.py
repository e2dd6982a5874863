"""The power limits, in unit form. To add one, write its class here and list it in `LIMITS`."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchrelay.model.signal import NO_EXTRAS, Extras, relay_antenna_powers, row_energies


class Limit(ABC):
    """A limit on the senders and on the relay. A load is the power used over the power allowed."""

    @abstractmethod
    def source_load(self, powers: Tensor, extras: Extras) -> Tensor | None:
        """From the antennas' `powers`, `(..., J, tx antennas)`, to loads that broadcast against them, or None."""

    @abstractmethod
    def relay_load(self, powers: Tensor, extras: Extras) -> Tensor | None:
        """The same for the relay's `powers`, `(..., Nr)`."""


class TotalPower(Limit):
    """The antennas of a node together use at most 1."""

    def source_load(self, powers: Tensor, extras: Extras) -> Tensor:
        return powers.sum(-1, keepdim=True)

    relay_load = source_load


class AntennaPower(Limit):
    """Each antenna uses at most its own share."""

    def source_load(self, powers: Tensor, extras: Extras) -> Tensor | None:
        return None if extras.source_antenna_power is None else powers / extras.source_antenna_power

    def relay_load(self, powers: Tensor, extras: Extras) -> Tensor | None:
        return None if extras.relay_antenna_power is None else powers / extras.relay_antenna_power


LIMITS: list[Limit] = [AntennaPower(), TotalPower()]


def source_factors(B: Tensor, extras: Extras, slack: float = 0) -> Tensor:
    """The factors for the rows of `B` that scale down each antenna, and then each source, past `1 + slack`."""
    return _factors([limit.source_load for limit in LIMITS], row_energies(B), extras, slack)


def relay_factors(H: Tensor, B: Tensor, F: Tensor, extras: Extras, slack: float = 0) -> Tensor:
    """The same for the rows of `F`."""
    return _factors([limit.relay_load for limit in LIMITS], relay_antenna_powers(H, B, F, extras), extras, slack)


def _factors(loads: list[Callable[..., Tensor | None]], powers: Tensor, extras: Extras, slack: float) -> Tensor:
    excess = torch.ones_like(powers)
    for load_of in loads:
        if (load := load_of(powers / excess, extras)) is not None:
            excess = excess * load.where(load > 1 + slack, 1)
    return excess.rsqrt().unsqueeze(-1)


def relay_load(H: Tensor, B: Tensor, F: Tensor, extras: Extras = NO_EXTRAS) -> Tensor:
    """`(...)`, the load of the relay's tightest limit."""
    powers = relay_antenna_powers(H, B, F, extras)
    loads = [limit.relay_load(powers, extras) for limit in LIMITS]
    return torch.cat([load for load in loads if load is not None], -1).amax(-1)


def make_feasible(H: Tensor, B: Tensor, F: Tensor, extras: Extras = NO_EXTRAS) -> tuple[Tensor, Tensor]:
    """Scale down what is past a limit at the sources, then scale `F` until it meets its tightest one."""
    B = B * source_factors(B, extras)
    load = relay_load(H, B, F, extras)
    return B, F * torch.where(load > 0, load, 1).rsqrt()[..., None, None]
