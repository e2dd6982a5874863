"""The power limits as the search sees them."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.linalg import vector_norm


class FeasibleSet(Protocol):
    """Where `x` may lie. Its flags tell which of its limits a point is on, or presses against."""

    @property
    def weight(self) -> Tensor:
        """`(blocks,)`: a block's length times this is the root of its size; see `Tuning.mix_size`."""

    @property
    def senders(self) -> int: ...

    def of(self, constants: Any) -> "FeasibleSet":
        """The set for the draws with these constants."""

    def no_flags(self, x: Tensor) -> Tensor: ...

    def project(self, x: Tensor, pressed: Tensor) -> tuple[Tensor, Tensor]:
        """Scale `x` onto the limits that it leaves or that are `pressed`. Return it with the flags of those."""

    def tangent(self, x: Tensor, gradient: Tensor, on_limit: Tensor) -> tuple[Tensor, Tensor]:
        """Return `gradient` less what would lead out of a limit that `x` is on, with the flags of those limits."""


class Blocks(NamedTuple):
    """The `FeasibleSet` in which each block has a length of at most 1, or is free."""

    limit: Tensor
    """`(blocks,)`: the length from which a block counts as on its limit, or infinity if it has none."""
    weight: Tensor
    senders: int

    def of(self, constants: Any) -> "Blocks":
        return self

    def no_flags(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:2], dtype=torch.bool)

    def project(self, x: Tensor, pressed: Tensor) -> tuple[Tensor, Tensor]:
        lengths = vector_norm(x.flatten(2), dim=2)
        on_limit = pressed | (lengths > self.limit)
        return x / lengths.masked_fill(~on_limit, 1)[..., None, None], on_limit

    def tangent(self, x: Tensor, gradient: Tensor, on_limit: Tensor) -> tuple[Tensor, Tensor]:
        outward = (x * gradient).sum((2, 3))
        pressed = on_limit & (outward < 0)
        return gradient.addcmul((pressed * outward)[..., None, None], x, value=-1), pressed
