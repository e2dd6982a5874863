"""Batch axes: broadcasting, flattening and indexing them. A tensor's `own` axes are those that follow them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def broadcast_batches(shapes: dict[str, Sequence[int]]) -> torch.Size:
    """Broadcast the named batch shapes, or say which disagree."""
    try:
        return torch.Size(np.broadcast_shapes(*map(tuple, shapes.values())))
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if len(shape))
        raise ValueError(f"the batch axes must broadcast together, got {listed}") from None


def flatten_batch(x: Tensor, own: int, batch: torch.Size) -> Tensor:
    """Broadcast the batch axes of `x` to `batch`, and make them one axis."""
    tail = x.shape[x.ndim - own :]
    if len(batch) == 1 and x.shape == batch + tail:
        return x
    return x.expand(batch + tail).reshape(batch.numel(), *tail)


def select(x: Tensor, own: int, index: Any) -> Tensor:
    """Index the batch axes of `x`, leaving its own axes whole."""
    return x[(*(index if isinstance(index, tuple) else (index,)), *[slice(None)] * own)]


def finite_draws(*tensors: Tensor) -> Tensor:
    """`(n,)`: whether a draw is free of NaN and infinity in all of `tensors`, each `(n, ...)`."""
    return torch.stack([(x.detach() * 0).unsqueeze(-1).flatten(1).sum(1) == 0 for x in tensors]).all(0)


def for_draws(flags: Tensor, like: Tensor) -> Tensor:
    """Give `(n,)` the axes to broadcast against `like`, `(n, ...)`."""
    return flags.view(-1, *[1] * (like.ndim - 1))


def to_longest(histories: Sequence[Tensor]) -> list[Tensor]:
    """Repeat the last column of each until all have as many as the longest."""
    steps = max(x.shape[-1] for x in histories)
    return [torch.cat([x, x[..., -1:].expand(*x.shape[:-1], steps - x.shape[-1])], -1) for x in histories]
