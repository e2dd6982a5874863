"""Drawing the links from the sources to the destinations."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrelay.utils.seeded import Purpose, Stream
from torchrelay.utils.tensors import as_tensor


def direct_links(
    draws: range, sources: Sequence[int], destinations: Sequence[int], loss_db: Any, seed: int, dtype: torch.dtype
) -> Tensor:
    """`(n, K, K, Nd, Ns)`, zero-padded: Rayleigh fading of variance `1 / Ns`, as in `H`, divided by the path loss.

    `sources` and `destinations` are each user's antennas. `loss_db` is one number, or K lists of K with the loss from
    source j to destination k at `[k][j]`. A draw depends only on the seed and its index.
    """
    pairs, losses = len(sources), as_tensor("direct_loss_db", loss_db)
    if losses.shape not in ((), (pairs, pairs)) or losses.is_complex() or not (losses.abs() <= 300).all():
        raise ValueError(
            f"direct_loss_db must be one number from -300 to 300, or {pairs} lists of {pairs}, got {loss_db!r}"
        )
    gains = (10 ** (-losses.double() / 20)).expand(pairs, pairs).tolist()
    links = torch.zeros(len(draws), pairs, pairs, max(destinations), max(sources), dtype=dtype, device="cpu")
    for (k, rows), (j, columns) in itertools.product(enumerate(destinations), enumerate(sources)):
        entries = Stream(seed, Purpose.DIRECT, k, j).normal(draws, rows * columns).view(-1, rows, columns)
        links[:, k, j, :rows, :columns] = entries * (gains[k][j] / math.sqrt(columns))
    return links
