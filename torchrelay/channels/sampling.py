"""Drawing Gaussian matrices for all links of a network, with their sizes and path losses."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from numpy.typing import NDArray

from torchrelay.utils.checks import check_integer, check_sizes
from torchrelay.utils.seeded import Purpose, Stream, check_seed
from torchrelay.utils.tensors import as_tensor

MAX_DRAWN_ENTRIES = 2**32
_BLOCK_ENTRIES = 2**17

# A tensor `(n, K, rows, columns)`, or a list of K tensors `(n, rows, columns)`, as the arguments decide.
Channel = Any
Matrices = NDArray[Any]


class Sampler:
    """Draws the 2K channels of a network, once their sizes and path losses are checked."""

    def __init__(
        self, pairs: int, sources: Any, relay: int, destinations: Any, source_loss: Any, destination_loss: Any
    ) -> None:
        check_sizes(pairs, 1, relay, 1)
        self.relay = int(relay)
        self.sources = _per_pair("source_antennas", sources, pairs)
        self.destinations = _per_pair("destination_antennas", destinations, pairs)
        for source, destination in zip(self.sources, self.destinations, strict=True):
            check_sizes(pairs, source, relay, destination)
        self.listed = _is_list(sources) or _is_list(destinations)
        self.source_gains = _gains("source_loss_db", source_loss, pairs)
        self.destination_gains = _gains("destination_loss_db", destination_loss, pairs)

    def draw(
        self, count: int, seed: int, first: int, dtype: Any, device: Any, model: Callable[..., Matrices]
    ) -> tuple[Channel, Channel]:
        """Draw unit Gaussian matrices `X`, and scale `model(X, its stream, its draws)` to each link's variance."""
        per_draw = self.relay * sum(self.sources + self.destinations)
        check_integer("realizations", count, 0, MAX_DRAWN_ENTRIES // per_draw)
        check_seed(seed, first)
        dtype = torch.promote_types(torch.get_default_dtype(), torch.complex64) if dtype is None else dtype
        if dtype not in (torch.complex64, torch.complex128):
            raise TypeError(f"dtype must be torch.complex64 or torch.complex128, got {dtype!r}")

        def hop(purpose: Purpose, sizes: list[tuple[int, int]], gains: list[float]) -> Channel:
            if self.listed:
                result: Channel = [torch.empty(count, *size, dtype=dtype, device=device) for size in sizes]
            else:
                result = torch.empty(count, len(sizes), *sizes[0], dtype=dtype, device=device)
            for k, (rows, columns) in enumerate(sizes):
                stream, user = Stream(seed, purpose, k), result[k] if self.listed else result[:, k]
                step = max(1, _BLOCK_ENTRIES // (rows * columns))
                for start in range(0, count, step):
                    draws = range(first, first + count)[start : start + step]
                    X = stream.normal(draws, rows * columns).numpy().reshape(-1, rows, columns)
                    X = model(X, stream, draws) * (gains[k] / math.sqrt(columns))
                    user[start : start + step] = torch.from_numpy(X).to(dtype)
            return result

        H = hop(Purpose.H, [(self.relay, antennas) for antennas in self.sources], self.source_gains)
        G = hop(Purpose.G, [(antennas, self.relay) for antennas in self.destinations], self.destination_gains)
        return H, G


def _is_list(value: Any) -> bool:
    return (isinstance(value, Sequence) and not isinstance(value, str)) or getattr(value, "ndim", 0) > 0


def _per_pair(name: str, value: Any, pairs: int) -> list[Any]:
    values = value.tolist() if hasattr(value, "tolist") else value
    if not _is_list(values):
        return [values] * pairs
    if len(values) != pairs:
        raise ValueError(f"{name} must be one value or one for each of the {pairs} pairs, got {value!r}")
    return list(values)


def _gains(name: str, loss_db: Any, pairs: int) -> list[float]:
    losses = as_tensor(name, _per_pair(name, loss_db, pairs))
    if losses.ndim > 1 or losses.is_complex() or not (losses.abs() <= 300).all():
        raise ValueError(f"{name} must hold real numbers from -300 to 300, got {loss_db!r}")
    return [10 ** (-loss / 20) for loss in losses.tolist()]
