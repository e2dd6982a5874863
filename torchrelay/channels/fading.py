"""Fading models. Realization i depends only on the seed and on i, and no global random state is used."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from torchrelay.channels.antenna_arrays import correlation_roots, line_of_sight
from torchrelay.channels.sampling import Channel, Matrices, Sampler
from torchrelay.utils.checks import check_nonnegative
from torchrelay.utils.seeded import Purpose, Stream


def rayleigh(
    realizations: int,
    *,
    pairs: int,
    source_antennas: int | Sequence[int],
    relay_antennas: int,
    destination_antennas: int | Sequence[int],
    source_loss_db: float | Sequence[float] = 0,
    destination_loss_db: float | Sequence[float] = 0,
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
    return sampler.draw(realizations, seed, first, dtype, device, lambda X, stream, draws: X)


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

    return sampler.draw(realizations, seed, first, dtype, device, correlate)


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

    return sampler.draw(realizations, seed, first, dtype, device, add_path)
