"""Random channels. Realization i depends only on the seed and on i, and no global random state is used."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrelay.checks import check_nonnegative
from torchrelay.draws import Purpose, Stream, check_seed
from torchrelay.fading import Channel, Links, Matrices, correlation_roots, line_of_sight
from torchrelay.tensors import as_tensor, complex_dtype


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
    links = Links(pairs, source_antennas, relay_antennas, destination_antennas, source_loss_db, destination_loss_db)
    return links.draw(realizations, seed, first, dtype, device, lambda X, stream, draws: X)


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
    links = Links(pairs, source_antennas, relay_antennas, destination_antennas, source_loss_db, destination_loss_db)
    source = correlation_roots("source_correlation", source_correlation, links.sources)
    relay = correlation_roots("relay_correlation", relay_correlation, [links.relay])
    destination = correlation_roots("destination_correlation", destination_correlation, links.destinations)

    def correlate(X: Matrices, stream: Stream, draws: range) -> Matrices:
        rx, tx = (relay, source) if stream.purpose == Purpose.H else (destination, relay)
        return rx[X.shape[-2]] @ X @ tx[X.shape[-1]].T

    return links.draw(realizations, seed, first, dtype, device, correlate)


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
    links = Links(pairs, source_antennas, relay_antennas, destination_antennas, source_loss_db, destination_loss_db)
    check_nonnegative("k_factor", k_factor)
    direct, scattered = math.sqrt(k_factor / (k_factor + 1)), math.sqrt(1 / (k_factor + 1))

    def add_path(X: Matrices, stream: Stream, draws: range) -> Matrices:
        purpose = Purpose.H_DIRECTION if stream.purpose == Purpose.H else Purpose.G_DIRECTION
        turns = Stream(seed, purpose, stream.user).uniform(draws, 3)
        return direct * line_of_sight(turns, X.shape[-2], X.shape[-1]) + scattered * X

    return links.draw(realizations, seed, first, dtype, device, add_path)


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
        X, entries = X.to(complex_dtype([X])), X.shape[-2:].numel()
        error = stream.normal(range(first, first + X.shape[:-2].numel()), entries).view(X.shape).to(X.device)
        exact = X.to(error.dtype)
        size = torch.linalg.vector_norm(exact, dim=(-2, -1), keepdim=True) / math.sqrt(entries)
        return (exact + gain * size * error).to(X.dtype)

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
