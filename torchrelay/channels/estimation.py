"""Channel estimates: the true channels with an error added."""

import math
from typing import Any

import torch
from torch import Tensor

from torchrelay.channels.fading import Channel
from torchrelay.utils.devices import to_double
from torchrelay.utils.seeded import Purpose, Stream, check_seed
from torchrelay.utils.tensors import as_tensor, complex_dtype, energy


def estimate(H: Any, G: Any, *, error_db: float, seed: int, first: int = 0) -> tuple[Channel, Channel]:
    """Return `H` and `G` with independent circular Gaussian errors added, as tensors or lists like the input.

    The error's variance is `error_db` relative to the mean `|entry|^2` of that user's matrix in that draw, so it
    follows path loss and units. The error of flat draw i depends only on `seed` and `first + i`, and is independent
    of the channels drawn with the same seed. Pass uneven users as lists: padding would count as antennas.
    """
    check_seed(seed, first)
    level = as_tensor("error_db", error_db)
    if level.ndim or level.is_complex() or not level < 1000:
        raise ValueError(f"error_db must be one real number below 1000, or -inf for no error, got {error_db!r}")
    gain = 10 ** (float(level) / 20)

    def disturb(X: Tensor, stream: Stream) -> Tensor:
        exact, entries = to_double(X), X.shape[-2:].numel()
        error = stream.normal(range(first, first + X.shape[:-2].numel()), entries).view(X.shape).to(exact.device)
        size = torch.linalg.vector_norm(exact.to(error.dtype), dim=(-2, -1), keepdim=True) / math.sqrt(entries)
        return (exact + gain * size * error).to(complex_dtype([X])).to(X.device)

    def hop(name: str, value: Any, purpose: Purpose) -> Channel:
        listed = isinstance(value, list | tuple)
        given = [as_tensor(name, x) for x in (value if listed else [value])]
        own = 2 if listed else 3
        if not given or any(x.ndim < own or 0 in x.shape[-own:] for x in given):
            raise ValueError(
                f"{name} must have shape (..., K, rows, columns) or be a list of K matrices, "
                f"got {[tuple(x.shape) for x in given]}"
            )
        users = [disturb(X, Stream(seed, purpose, k)) for k, X in enumerate(given if listed else given[0].unbind(-3))]
        return users if listed else torch.stack(users, -3)

    return hop("H", H, Purpose.H_ERROR), hop("G", G, Purpose.G_ERROR)


def given_the_estimate(estimated: Channel, error_db: float) -> tuple[Channel, Tensor]:
    """What one hop from `estimate` tells of the true one: its mean, and each user's variance `(..., K)` about that.

    `estimate` adds an error to the truth, while `Network` adds one to the estimate. With `e` the error's relative
    power, the linear MMSE estimate `estimated / (1 + e)` is the one whose error is uncorrelated with it.
    """
    listed = isinstance(estimated, list)
    error = 10 ** (error_db / 10)
    gains = torch.stack([energy(x) / x.shape[-2:].numel() for x in (estimated if listed else estimated.unbind(-3))], -1)
    mean = [x / (1 + error) for x in estimated] if listed else estimated / (1 + error)
    # A draw that is not finite is told by its channels.
    return mean, (gains * (error / (1 + error) ** 2)).nan_to_num(0, 0)
