"""The power limits, in unit form. A limit that is listed here is kept by `project`, and by the general formulation."""

import torch
from torch import Tensor

from torchrelay.model.signal import NO_EXTRAS, Extras, relay_antenna_powers, row_energies
from torchrelay.optim.feasible import Limit, highest_load, overload


def source_limits(extras: Extras, like: Tensor) -> list[Limit]:
    """On the powers `(..., J, tx antennas)`, from fine to coarse. `like` is real."""
    limits = {(): extras.source_antenna_power, (-1,): like.new_ones(())}
    return [Limit(most, over) for over, most in limits.items() if most is not None]


def relay_limits(extras: Extras, like: Tensor) -> list[Limit]:
    """The same on the relay's powers, `(..., 1, Nr)`."""
    antennas = extras.relay_antenna_power
    limits = {(): antennas if antennas is None else antennas.unsqueeze(-2), (-2, -1): like.new_ones(())}
    return [Limit(most, over) for over, most in limits.items() if most is not None]


def source_factors(B: Tensor, extras: Extras, slack: float = 0) -> Tensor:
    """The factors for the rows of `B` that scale down each antenna, and then each source, past `1 + slack`."""
    powers = row_energies(B)
    return overload(powers, source_limits(extras, powers), slack).rsqrt().unsqueeze(-1)


def relay_factors(H: Tensor, B: Tensor, F: Tensor, extras: Extras, slack: float = 0) -> Tensor:
    """The same for the rows of `F`."""
    powers = relay_antenna_powers(H, B, F, extras).unsqueeze(-2)
    return overload(powers, relay_limits(extras, powers), slack).rsqrt().mT


def relay_load(H: Tensor, B: Tensor, F: Tensor, extras: Extras = NO_EXTRAS) -> Tensor:
    """`(...)`: the power used over the power allowed, for the relay's tightest limit."""
    powers = relay_antenna_powers(H, B, F, extras).unsqueeze(-2)
    return highest_load(powers, relay_limits(extras, powers))


def make_feasible(H: Tensor, B: Tensor, F: Tensor, extras: Extras = NO_EXTRAS) -> tuple[Tensor, Tensor]:
    """Scale down what is past a limit at the sources, then scale `F` until it meets its tightest one."""
    B = B * source_factors(B, extras)
    load = relay_load(H, B, F, extras)
    return B, F * torch.where(load > 0, load, 1).rsqrt()[..., None, None]
