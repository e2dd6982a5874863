"""What the relay sends, what each receiver gets, and its errors. All is in the unit form of `problem.py`.

Where the channels are estimates, every power and error is the mean over the true ones. To second order, which is all
that a linear receiver feels, an error in an uplink is more noise at the relay, and one in a downlink more noise at
its receiver.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrelay.model.topology import Topology
from torchrelay.utils.devices import to_device, to_double
from torchrelay.utils.linalg import identity, in_batches, solution
from torchrelay.utils.tensors import energy, pad_to


class Extras(NamedTuple):
    """What a network may have beyond the paper's model. Each is None where the network lacks it."""

    source_antenna_power: Tensor | None = None
    """`(..., J, tx antennas)`: each antenna's limit over its sender's."""
    relay_antenna_power: Tensor | None = None
    """`(..., Nr)`: each antenna's limit over the relay's."""
    direct: Tensor | None = None
    """`(..., K, K, Nd, Ns)`: from source j to destination k at `[k, j]`."""
    uplink_error: Tensor | None = None
    """`(..., J)`: the variance of the error in each entry of a sender's uplink."""
    downlink_error: Tensor | None = None
    """`(..., J)`: the same for a receiver's downlink."""

    def tensors(self) -> list[Tensor]:
        return [x for x in self if x is not None]

    def map(self, change: Callable[[Tensor], Tensor]) -> "Extras":
        return Extras._make(x if x is None else change(x) for x in self)


NO_EXTRAS = Extras()


class Reception(NamedTuple):
    """Receiver k gets `Z_k [all streams; the relay's noise] + its own noise`, and wants `target_k` times the same.

    With `Z_k = G_k F [S, I]`, less the columns that receiver k cancels,

        W_k = (Z_k Z_k^H + I)^-1 Z_k target_k^T        E_k = |W_k^H Z_k - target_k|^2 + |W_k|^2

    A sum of squares keeps its digits at high SNR, where `streams - tr(...)` cancels.
    """

    Z: Tensor
    """`(..., J, rows, J * streams + Nr)`. Direct links add the rows of the first slot below those of the second."""
    target: Tensor
    noise: Tensor | None
    """`(..., J, rows, 1)`: the root of each row's noise variance, or None for 1."""

    def mmse_receivers(self) -> Tensor:
        Z, noise = self.Z, identity(self.Z.shape[-2], self.Z)
        return solution(Z @ Z.mH + (noise if self.noise is None else noise * self.noise.square()), Z @ self.target.mT)

    def residuals(self, W: Tensor) -> tuple[Tensor, Tensor]:
        """What the streams and the relay's noise, and what the receiver's own noise, add to each estimate's error."""
        return W.mH @ self.Z - self.target, (W if self.noise is None else W * self.noise).mH

    def mse(self, W: Tensor) -> Tensor:
        passed, own = self.residuals(W)
        return energy(passed) + energy(own)

    def error_covariance(self, W: Tensor) -> Tensor:
        """`(..., J, streams, streams)`, with 1 on the diagonal of the padding."""
        errors = torch.cat(self.residuals(W), -1)
        return errors @ errors.mH + torch.diag_embed(1 - self.target.sum(-1))


def side_by_side(blocks: Tensor) -> Tensor:
    """`(..., J, rows, columns)` to the block row `(..., rows, J * columns)`."""
    return blocks.movedim(-3, -2).flatten(-2)


def stray_power(B: Tensor, extras: Extras) -> Tensor | None:
    """`(..., J)`: the power that each sender adds to each relay antenna through the error of its uplink."""
    return None if extras.uplink_error is None else extras.uplink_error * energy(B)


def relay_antenna_powers(H: Tensor, B: Tensor, F: Tensor, extras: Extras = NO_EXTRAS) -> Tensor:
    """`(..., Nr)`: the diagonal of `F (S S^H + I) F^H`, with `S = [H_j B_j]`."""
    signals, noise, stray = row_energies(F @ side_by_side(H @ B)), row_energies(F), stray_power(B, extras)
    return signals + (noise if stray is None else noise * (1 + stray.sum(-1, keepdim=True)))


def row_energies(matrix: Tensor) -> Tensor:
    return energy(matrix.unsqueeze(-2))


def reception(H: Tensor, G: Tensor, B: Tensor, F: Tensor, topology: Topology, extras: Extras = NO_EXTRAS) -> Reception:
    """In the precision of the arguments."""
    S, relay, heard = side_by_side(H @ B), F.shape[-1], topology.heard(H.device)
    sent = F @ S
    sent = torch.cat([sent, F.expand(*sent.shape[:-1], -1)], -1)
    Z = (G.flatten(-3, -2) @ sent).unflatten(-2, G.shape[-3:-1])

    # The power with which each stream, and the noise of each relay antenna, reaches each receiver's part of `sent`.
    stray, powers = stray_power(B, extras), pad(heard, (0, relay), value=True)
    if stray is not None:
        noise = 1 + (stray.unsqueeze(-2) * heard[:, 0, :: B.shape[-1]]).sum(-1)[..., None, None]
        powers = torch.where(pad(heard[:1] & False, (0, relay), value=True), noise, powers)
        Z = Z * powers.where(powers > 0, 1).sqrt() * (powers > 0)
    elif topology.two_way:
        Z = Z * powers
    own = None
    if extras.downlink_error is not None:
        leaving = (powers.squeeze(-2) * row_energies(sent.mT).unsqueeze(-2)).sum(-1)
        own = (1 + extras.downlink_error * leaving).sqrt()[..., None, None].expand(*Z.shape[:-1], 1)
    if extras.direct is not None:
        first_slot = pad(side_by_side(extras.direct @ B.unsqueeze(-4)), (0, relay))
        Z = torch.cat([Z, first_slot.expand_as(Z)], -2)
        own = own if own is None else pad(own, (0, 0, 0, G.shape[-2]), value=1)
    return Reception(Z, pad_to(topology.target(Z.device), B.shape[-1], Z.shape[-1]).to(Z.dtype), own)


def exact_reception(H: Tensor, G: Tensor, B: Tensor, F: Tensor, topology: Topology, extras: Extras) -> Reception:
    """In double precision, and so on the host if the device has none."""
    return reception(to_double(H), to_double(G), to_double(B), to_double(F), topology, extras.map(to_double))


def receive(
    H: Tensor, G: Tensor, B: Tensor, F: Tensor, topology: Topology, W: Tensor | None = None, extras: Extras = NO_EXTRAS
) -> tuple[Tensor, Tensor]:
    """Return the receivers (MMSE unless `W` is given) and their MSE `(..., J)`, computed in double precision."""
    heard = exact_reception(H, G, B, F, topology, extras)
    W = heard.mmse_receivers() if W is None else to_double(W)
    return to_device(W, H.device), to_device(heard.mse(W), H.device)


def rates(E: Tensor) -> Tensor:
    """`(..., J)`, in bits for each channel use, from the error covariances: `-log2(det E) / 2`."""
    L = in_batches(lambda part: torch.linalg.cholesky_ex(part).L, E)
    return L.diagonal(dim1=-2, dim2=-1).real.log2().sum(-1).neg()
