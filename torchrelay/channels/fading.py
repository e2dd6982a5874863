"""Fading models. Realization i depends only on the seed and on i, and no global random state is used."""

import itertools
import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrelay.utils.checks import check_flag, check_integer, check_nonnegative, check_sizes
from torchrelay.utils.seeded import Purpose, Stream, check_seed
from torchrelay.utils.tensors import as_tensor

MAX_DRAWN_ENTRIES = 2**32
_BLOCK_ENTRIES = 2**17

# A tensor `(n, K, rows, columns)`, or a list of K tensors `(n, rows, columns)`, as the arguments decide.
Channel = Any
Matrices = NDArray[Any]


class Part(IntEnum):
    """Further streams of a `Purpose`, as their `part`. Published results rest on these codes too."""

    SOURCE_PLACE = 1
    RELAY_PLACE = 2
    DESTINATION_PLACE = 3
    SURFACE = 4
    PHASE = 2**16  # Plus the number of the link's other end.


class Sampler:
    """Draws the 2K channels of a network, once their sizes and path losses are checked."""

    def __init__(
        self, pairs: int, sources: Any, relay: int, destinations: Any, source_loss: Any, destination_loss: Any
    ) -> None:
        check_sizes(pairs, 1, relay, 1)
        self.relay = int(relay)
        self.sources = per_pair("source_antennas", sources, pairs)
        self.destinations = per_pair("destination_antennas", destinations, pairs)
        for source, destination in zip(self.sources, self.destinations, strict=True):
            check_sizes(pairs, source, relay, destination)
        self.listed = _is_list(sources) or _is_list(destinations)
        self.source_gains = _gains("source_loss_db", source_loss, pairs)
        self.destination_gains = _gains("destination_loss_db", destination_loss, pairs)

    def draw(
        self,
        count: int,
        normalize: bool,
        seed: int,
        first: int,
        dtype: Any,
        device: Any,
        model: Callable[..., Matrices],
    ) -> tuple[Channel, Channel]:
        """Draw unit Gaussian matrices `X`, and scale `model(X, its stream, its draws)` to each link's variance."""
        per_draw = self.relay * sum(self.sources + self.destinations)
        check_integer("realizations", count, 0, MAX_DRAWN_ENTRIES // per_draw)
        check_flag("normalize", normalize)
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
                    X = model(X, stream, draws) * (gains[k] / math.sqrt(columns if normalize else 1))
                    user[start : start + step] = torch.from_numpy(X).to(dtype)
            return result

        H = hop(Purpose.H, [(self.relay, antennas) for antennas in self.sources], self.source_gains)
        G = hop(Purpose.G, [(antennas, self.relay) for antennas in self.destinations], self.destination_gains)
        return H, G


def _is_list(value: Any) -> bool:
    return (isinstance(value, Sequence) and not isinstance(value, str)) or getattr(value, "ndim", 0) > 0


def per_pair(name: str, value: Any, pairs: int) -> list[Any]:
    values = value.tolist() if hasattr(value, "tolist") else value
    if not _is_list(values):
        return [values] * pairs
    if len(values) != pairs:
        raise ValueError(f"{name} must be one value or one for each of the {pairs} pairs, got {value!r}")
    return list(values)


def _gains(name: str, loss_db: Any, pairs: int) -> list[float]:
    losses = as_tensor(name, per_pair(name, loss_db, pairs))
    if losses.ndim > 1 or losses.is_complex() or not (losses.abs() <= 300).all():
        raise ValueError(f"{name} must hold real numbers from -300 to 300, got {loss_db!r}")
    return [10 ** (-loss / 20) for loss in losses.tolist()]


def rayleigh(
    realizations: int,
    *,
    pairs: int,
    source_antennas: int | Sequence[int],
    relay_antennas: int,
    destination_antennas: int | Sequence[int],
    source_loss_db: float | Sequence[float] = 0,
    destination_loss_db: float | Sequence[float] = 0,
    normalize: bool = True,
    seed: int = 0,
    first: int = 0,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> tuple[Channel, Channel]:
    """Draw independent circular Gaussian entries, of variance `1 / Ns` in `H` and `1 / Nr` in `G`.

    Args:
        realizations: n, the number of draws.
        pairs: K.
        source_antennas: Ns: one count, or one for each pair.
        relay_antennas: Nr.
        destination_antennas: Nd: one count, or one for each pair.
        source_loss_db: The path loss that divides the variance of `H_k`: one number, or one for each pair.
        destination_loss_db: The same for `G_k`.
        normalize: False gives every entry a variance of 1 before path loss, so that a larger array gains as it does
            physically. By default, as in the paper, `G` loses a further `10 log10(Nr)` dB and `H` `10 log10(Ns)`.
        seed: Selects the sequence of realizations.
        first: The index of the first realization; those before it cost nothing.
        dtype: complex64 or complex128; by default the one that matches torch's default dtype. Values are drawn in
            double precision on the CPU and then rounded and moved.
        device: Torch's default device by default.

    Returns:
        `H` `(n, K, Nr, Ns)` and `G` `(n, K, Nd, Nr)`. If either antenna count is given for each pair, both are lists
        of K tensors, `(n, Nr, Ns_k)` and `(n, Nd_k, Nr)`.

    >>> H, G = rayleigh(5, pairs=3, source_antennas=2, relay_antennas=6, destination_antennas=4)
    >>> H.shape, G.shape
    (torch.Size([5, 3, 6, 2]), torch.Size([5, 3, 4, 6]))
    """
    sampler = Sampler(pairs, source_antennas, relay_antennas, destination_antennas, source_loss_db, destination_loss_db)
    return sampler.draw(realizations, normalize, seed, first, dtype, device, lambda X, stream, draws: X)


def kronecker(
    realizations: int,
    *,
    pairs: int,
    source_antennas: int | Sequence[int],
    relay_antennas: int,
    destination_antennas: int | Sequence[int],
    source_correlation: Any = 0,
    relay_correlation: Any = 0,
    destination_correlation: Any = 0,
    source_loss_db: float | Sequence[float] = 0,
    destination_loss_db: float | Sequence[float] = 0,
    normalize: bool = True,
    seed: int = 0,
    first: int = 0,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> tuple[Channel, Channel]:
    """Draw Rayleigh channels with correlated antennas, `R_rx^(1/2) X (R_tx^(1/2))^T`, where `X` is `rayleigh`'s draw.

    So `E[H_ab conj(H_cd)] = R_relay[a, c] R_source[b, d] / Ns`, and alike for `G`. Each correlation is a Hermitian
    positive semidefinite matrix with ones on its diagonal, or a coefficient r from -1 to 1 for `R[a, b] = r^|a - b|`.
    The other arguments and the result are those of `rayleigh`.
    """
    sampler = Sampler(pairs, source_antennas, relay_antennas, destination_antennas, source_loss_db, destination_loss_db)
    source = correlation_roots("source_correlation", source_correlation, sampler.sources)
    relay = correlation_roots("relay_correlation", relay_correlation, [sampler.relay])
    destination = correlation_roots("destination_correlation", destination_correlation, sampler.destinations)

    def correlate(X: Matrices, stream: Stream, draws: range) -> Matrices:
        rx, tx = (relay, source) if stream.purpose == Purpose.H else (destination, relay)
        return rx[X.shape[-2]] @ X @ tx[X.shape[-1]].T

    return sampler.draw(realizations, normalize, seed, first, dtype, device, correlate)


def rician(
    realizations: int,
    *,
    pairs: int,
    source_antennas: int | Sequence[int],
    relay_antennas: int,
    destination_antennas: int | Sequence[int],
    k_factor: float = 1,
    source_loss_db: float | Sequence[float] = 0,
    destination_loss_db: float | Sequence[float] = 0,
    normalize: bool = True,
    seed: int = 0,
    first: int = 0,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> tuple[Channel, Channel]:
    """Draw `sqrt(k / (k + 1)) L + sqrt(1 / (k + 1)) X`, where `X` is `rayleigh`'s draw and `L` a line of sight.

    `k_factor` is k, in linear units. `L` has rank one and the mean power of `X`. It joins two uniform linear arrays at
    half-wavelength spacing, with both angles and its phase uniform and new for each link and realization. The other
    arguments and the result are those of `rayleigh`.
    """
    sampler = Sampler(pairs, source_antennas, relay_antennas, destination_antennas, source_loss_db, destination_loss_db)
    check_nonnegative("k_factor", k_factor)
    direct, scattered = math.sqrt(k_factor / (k_factor + 1)), math.sqrt(1 / (k_factor + 1))

    def add_path(X: Matrices, stream: Stream, draws: range) -> Matrices:
        purpose = Purpose.H_DIRECTION if stream.purpose == Purpose.H else Purpose.G_DIRECTION
        turns = Stream(seed, purpose, stream.user).uniform(draws, 3)
        return direct * line_of_sight(turns, X.shape[-2], X.shape[-1]) + scattered * X

    return sampler.draw(realizations, normalize, seed, first, dtype, device, add_path)


def correlation_roots(name: str, correlation: Any, sizes: Sequence[int]) -> dict[int, Matrices]:
    """Return the Hermitian square root of the correlation matrix for each of the antenna counts."""
    given = as_tensor(name, correlation).numpy(force=True)
    if given.ndim == 0 and not (np.isrealobj(given) and abs(given) <= 1):
        raise ValueError(f"{name} must be a real coefficient from -1 to 1 or a matrix, got {correlation!r}")
    roots = {}
    for size in set(sizes):
        if given.ndim and given.shape != (size, size):
            raise ValueError(f"{name} must be a coefficient or a {size} x {size} matrix, got shape {given.shape}")
        antenna = np.arange(size)
        R = given.astype(complex) if given.ndim else float(given) ** abs(antenna[:, None] - antenna)
        if not (abs(R - R.conj().T).max() < 1e-5 and abs(R.diagonal() - 1).max() < 1e-5):
            raise ValueError(f"{name} must be Hermitian with ones on its diagonal, got {given.tolist()!r:.80}")
        values, vectors = np.linalg.eigh(R)
        if values[0] < -1e-5 * size:
            raise ValueError(f"{name} must be positive semidefinite, got an eigenvalue of {values[0]:.3g}")
        # The root of an eigenvalue that is only rounding error would be far above rounding error.
        values = np.where(values > 1e-14 * values[-1], values, 0)
        roots[size] = (vectors * np.sqrt(values)) @ vectors.conj().T
    return roots


def line_of_sight(turns: Matrices, rows: int, columns: int) -> Matrices:
    """`(n, rows, columns)`: a plane wave between two half-wavelength linear arrays, with entries of modulus 1.

    `turns` is `(n, 3)`: the angle of arrival, the angle of departure and the phase, in full turns.
    """
    arrival, departure, phase = math.tau * turns.T[..., None, None]
    rx = np.exp(1j * (phase + math.pi * np.sin(arrival) * np.arange(rows)[:, None]))
    return rx * np.exp(1j * math.pi * np.sin(departure) * np.arange(columns))


def direct_links(
    draws: range,
    sources: Sequence[int],
    destinations: Sequence[int],
    loss_db: Any,
    seed: int,
    dtype: torch.dtype,
    normalize: bool = True,
) -> Tensor:
    """`(n, K, K, Nd, Ns)`, zero-padded: Rayleigh fading of the variance in `H`, divided by the path loss.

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
        links[:, k, j, :rows, :columns] = entries * (gains[k][j] / math.sqrt(columns if normalize else 1))
    return links
