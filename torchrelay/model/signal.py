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
from torchrelay.utils.tensors import energy, pad_to, product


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
    relay_block_power: Tensor | None = None
    """`(..., blocks)`: each block's limit over the relay's."""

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
    """`(..., J, rows, J * streams + noises)`. Direct links add to the rows in full duplex, and otherwise come below."""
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


def row_energies(matrix: Tensor) -> Tensor:
    return energy(matrix.unsqueeze(-2))


def relay_noise(B: Tensor, topology: Topology, extras: Extras, counted: Tensor | None = None) -> Tensor | int:
    """`(..., 1)`: the noise at each relay antenna, with what the senders add through their uplinks' errors.

    With `counted`, `(J, J)`, it is `(..., J)`: for each receiver, with the senders that its row marks.
    """
    own = 0 if topology.passive else 1
    if extras.uplink_error is None:
        return own
    stray = (extras.uplink_error * energy(B)).unsqueeze(-2)
    return own + (stray if counted is None else stray * counted).sum(-1)


def relay_antenna_powers(H: Tensor, B: Tensor, F: Tensor, topology: Topology, extras: Extras = NO_EXTRAS) -> Tensor:
    """`(..., blocks * size)`: the diagonal of `F (S S^H + I) F^H`, with `S = [H_j B_j]`."""
    F = topology.as_blocks(F)
    signals = product(F, topology.in_blocks(side_by_side(H @ B)))
    return row_energies(signals).flatten(-2) + row_energies(F).flatten(-2) * relay_noise(B, topology, extras)


def reception(H: Tensor, G: Tensor, B: Tensor, F: Tensor, topology: Topology, extras: Extras = NO_EXTRAS) -> Reception:
    """In the precision of the arguments."""
    F, Gt = topology.as_blocks(F), topology.in_blocks(G.flatten(-3, -2).mT)
    return reception_of(product(F, topology.in_blocks(side_by_side(H @ B))), F, Gt, B, topology, extras)


def reception_of(sent: Tensor, F: Tensor, Gt: Tensor, B: Tensor, topology: Topology, extras: Extras) -> Reception:
    """From the blocks of `F S`, of `F` and of the stacked downlinks' transpose, each `(..., blocks, size, columns)`."""
    heard, receivers = topology.heard(B.device), (topology.nodes, -1)
    Z = (Gt.flatten(-3, -2).mT @ sent.flatten(-3, -2)).unflatten(-2, receivers)
    rows, noise = Z.shape[-2], relay_noise(B, topology, extras, heard[:, 0, :: B.shape[-1]])
    first_slot = None if extras.direct is None else side_by_side(extras.direct @ B.unsqueeze(-4))
    if topology.two_way:
        Z = Z * heard
    if first_slot is not None and topology.full_duplex:
        Z = Z + first_slot
    if isinstance(noise, Tensor) or noise:
        forwarded = side_by_side(product(Gt.mT, F)).unflatten(-2, receivers)
        if isinstance(noise, Tensor):
            forwarded = forwarded * (noise.where(noise > 0, 1).sqrt() * (noise > 0))[..., None, None]
        Z = torch.cat([Z, forwarded.expand(*Z.shape[:-1], -1)], -1)
    own = None
    if extras.downlink_error is not None:
        streams = (row_energies(sent.flatten(-3, -2).mT).unsqueeze(-2) * heard[:, 0]).sum(-1)
        leaving = streams + noise * energy(F).sum(-1, keepdim=True)
        own = (1 + extras.downlink_error * leaving).sqrt()[..., None, None].expand(*Z.shape[:-1], 1)
    if first_slot is not None and not topology.full_duplex:
        Z = torch.cat([Z, pad_to(first_slot, rows, Z.shape[-1]).expand_as(Z)], -2)
        own = own if own is None else pad(own, (0, 0, 0, rows), value=1)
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


def rates(E: Tensor, topology: Topology) -> Tensor:
    """`(..., J)`, in bits for each channel use, from the error covariances: `-log2(det E) / slots`."""
    L = in_batches(lambda part: torch.linalg.cholesky_ex(part).L, E)
    return L.diagonal(dim1=-2, dim2=-1).real.log2().sum(-1) * (-2 / topology.slots)
