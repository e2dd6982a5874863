"""Between a design and the real tensor `x` that the general search works on.

The relay gains nothing by forwarding noise from outside the span of its signals, whatever the objective and the
limits. So `F = T D^H`, with `D` the MMSE filters of the first hop, as in `factors.py`; but `T` is free.

`x` is `(n, 2 J, streams, 2 * antennas)`: each `B_j^H`, and then the rows of `T^H` for each sender's streams,
zero-padded to the most antennas, with real and imaginary parts in turn. `F` is scaled so that the energy of `T` is the
relay's power, antenna by antenna if each has a limit. Every power is thus a sum of squares of entries of `x`.
"""

import torch
from torch import Tensor

from torchrelay.model.signal import Extras, relay_antenna_powers, row_energies, side_by_side, stray_power
from torchrelay.solvers.factors import mmse_filters
from torchrelay.utils.devices import to_double
from torchrelay.utils.linalg import identity, solution
from torchrelay.utils.tensors import energy, pad_to


def to_matrices(x: Tensor, H: Tensor, extras: Extras) -> tuple[Tensor, Tensor]:
    """Return `(B, F)`."""
    senders, relay, antennas = H.shape[1:]
    blocks = torch.view_as_complex(x.unflatten(-1, (-1, 2))).mH
    B, T = blocks[:, :senders, :antennas], side_by_side(blocks[:, senders:, :relay])
    F = T @ mmse_filters(_signals(H, B, extras)).mH
    return B, _with_powers(F, relay_antenna_powers(H, B, F, extras), row_energies(T), extras)


def from_matrices(B: Tensor, F: Tensor, H: Tensor, extras: Extras) -> Tensor:
    """The `x` of a design, less any noise that `F` forwards from outside the span of the signals."""
    S = to_double(_signals(H, B, extras))
    R = mmse_filters(S).mH @ S
    ridge = (1e-9 * energy(R).sqrt() + 1e-30)[:, None, None] * identity(R.shape[-1], R)
    T = solution(R + ridge, (to_double(F) @ S).mH).mH
    T = (T / energy(T).sqrt().clamp_min(1e-30)[:, None, None]).to(B.dtype).to(B.device)
    T = _with_powers(T, row_energies(T), relay_antenna_powers(H, B, F, extras), extras)
    streams, antennas = B.shape[-1], max(H.shape[-2:])
    blocks = [pad_to(part, streams, antennas) for part in (B.mH, T.mH.unflatten(1, (-1, streams)))]
    return torch.view_as_real(torch.cat(blocks, 1).resolve_conj()).flatten(-2)


def _signals(H: Tensor, B: Tensor, extras: Extras) -> Tensor:
    """`S`, in units of the noise at the relay, that from the uplinks' errors included."""
    S, stray = side_by_side(H @ B), stray_power(B, extras)
    return S if stray is None else S * (1 + stray.sum(-1)).rsqrt()[:, None, None]


def _with_powers(matrix: Tensor, powers: Tensor, wanted: Tensor, extras: Extras) -> Tensor:
    """Scale a matrix whose rows have `powers` so that they have those `wanted`: each one, or in sum."""
    if extras.relay_antenna_power is None:
        powers, wanted = powers.sum(-1, keepdim=True), wanted.sum(-1, keepdim=True)
    least = torch.finfo(powers.dtype).tiny ** 0.5
    return matrix * ((wanted + least**1.5) / (powers + least)).sqrt().unsqueeze(-1)
