"""The power limits, in unit form. To add one, write its class here and have `Network.limits` list it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrelay.model.signal import side_by_side
from torchrelay.utils.tensors import energy


class SourceLimit(ABC):
    """A limit on the precoders. Its `name` is the keyword of `Network` that sets it."""

    name: ClassVar[str]

    @abstractmethod
    def load(self, B: Tensor) -> Tensor:
        """The power used over the power allowed, broadcasting against the entries of `B` that use it."""


class RelayLimit(ABC):
    """A limit on what the relay sends. Its `name` is the keyword of `Network` that sets it."""

    name: ClassVar[str]

    @abstractmethod
    def load(self, H: Tensor, B: Tensor, F: Tensor) -> Tensor:
        """`(...)`, the largest ratio of the power used to the power allowed."""


@dataclass(frozen=True)
class SourcePower(SourceLimit):
    """`|B_j|^2 <= 1` for each sender."""

    name = "source_power"

    def load(self, B: Tensor) -> Tensor:
        return energy(B)[..., None, None]


@dataclass(frozen=True)
class RelayPower(RelayLimit):
    """`|F S|^2 + |F|^2 <= 1`, with `S = [H_j B_j]`."""

    name = "relay_power"

    def load(self, H: Tensor, B: Tensor, F: Tensor) -> Tensor:
        return energy(F @ side_by_side(H @ B)) + energy(F)


Limits = tuple[SourceLimit | RelayLimit, ...]
TOTAL_POWERS: Limits = SourcePower(), RelayPower()


def relay_load(limits: Limits, H: Tensor, B: Tensor, F: Tensor) -> Tensor:
    """`(...)`, the load of the relay's tightest limit."""
    return torch.stack([limit.load(H, B, F) for limit in limits if isinstance(limit, RelayLimit)]).amax(0)


def make_feasible(limits: Limits, H: Tensor, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
    """Scale down each source that is past a limit, then scale `F` until it meets its tightest one."""
    for limit in limits:
        if isinstance(limit, SourceLimit):
            B = B / limit.load(B).clamp_min(1).sqrt()
    load = relay_load(limits, H, B, F)
    return B, F / torch.where(load > 0, load, 1).sqrt()[..., None, None]
