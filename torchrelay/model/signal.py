"""What the relay sends, what each receiver gets, and its errors.

All is in the unit form of `problem.py`, unless a `Noise` gives other variances. In `H` and `direct`, a senders' axis of
length 1 is shared by all senders.

Where the channels are estimates, every power and error is the mean over the true ones. To second order, which is all
that a linear receiver feels, an error in an uplink is more noise at the relay, and one in a downlink more noise at
its receiver.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.model.topology import Topology
from torchrelay.utils.devices import to_device, to_double
from torchrelay.utils.linalg import identity, in_batches, solution
from torchrelay.utils.tensors import energy, map_tensors, pad_to, product, squared_moduli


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


class Noise(NamedTuple):
    """The variance at each antenna, or None for 1."""

    relay: Tensor | None = None
    """`(...)`. A passive surface ignores it."""
    receivers: Tensor | None = None
    """`(..., J)`."""


UNIT_NOISE = Noise()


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

    def in_double(self) -> "Reception":
        """On the host if the device has no such type."""
        return map_tensors(to_double, self)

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


class Arrival(NamedTuple):
    """What reaches the receivers' antennas, which are stacked as `J * rx antennas` rows."""

    signals: Tensor
    """`(..., rows, J * streams)`, before any are cancelled. In full duplex they include the direct ones."""
    first_slot: Tensor | None
    """The same for direct signals that have a slot of their own."""
    paths: Tensor | None
    """`(..., rows, blocks * size)`: `G F`, or None if the relay has no noise to forward."""
    relay_noise: Tensor | int
    """`(..., J or 1)`: the variance of that noise, for each receiver."""
    noise: Tensor | None
    """`(..., J)`: each receiver's own, or None for 1."""
    stray: Tensor | None
    """`(..., J)`: what the errors in its downlink add to that."""
    topology: Topology

    def reception(self) -> Reception:
        topology, receivers, noise = self.topology, (self.topology.nodes, -1), self.relay_noise
        Z = self.signals.unflatten(-2, receivers)
        rows = Z.shape[-2]
        if topology.two_way:
            Z = Z * topology.heard(Z.device)
        if self.paths is not None:
            forwarded = self.paths.unflatten(-2, receivers)
            if isinstance(noise, Tensor):
                root = noise.where(noise > 0, 1).sqrt() * (noise > 0) if topology.passive else noise.sqrt()
                forwarded = forwarded * root[..., None, None]
            Z = torch.cat([Z, forwarded.expand(*Z.shape[:-1], -1)], -1)
        own = self.noise
        if self.stray is not None:
            own = self.stray + (1 if own is None else own)
        if own is not None:
            own = own.sqrt()[..., None, None].expand(*Z.shape[:-1], 1)
        if self.first_slot is not None:
            Z = torch.cat([Z, pad_to(self.first_slot.unflatten(-2, receivers), rows, Z.shape[-1]).expand_as(Z)], -2)
            if own is not None:
                first = torch.ones_like(own) if self.noise is None else self.noise.sqrt()[..., None, None]
                own = torch.cat([own, first.expand_as(own)], -2)
        return Reception(Z, pad_to(topology.target(Z.device), max(topology.streams), Z.shape[-1]).to(Z.dtype), own)

    def sinrs(self) -> Tensor | None:
        """`(..., J)` behind MMSE receivers that each have one antenna, or behind one that hears a single stream and its
        own noise alone. For any others it is None.

        All powers are sums of squares, so they keep their digits in single precision. They are taken relative to the
        receiver's noise, since in physical units their second derivatives would overflow.
        """
        topology, signals, own = self.topology, self.signals, 1 if self.noise is None else self.noise
        if signals.shape[-2] > topology.nodes:
            alone = signals.shape[-1] == 1 and self.paths is None and self.first_slot is None and self.stray is None
            return energy(signals).unsqueeze(-1) / own if alone else None
        noise = 1 if self.stray is None else 1 + self.stray / own
        if self.paths is not None:
            noise = row_energies(self.paths) * (self.relay_noise / own) + noise
        own = own.unsqueeze(-1) if isinstance(own, Tensor) else own
        if self.first_slot is None:
            wanted, others = self._wanted_and_others(squared_moduli(signals) / own)
            return wanted / (others + noise)
        # The first slot predicts a part of the second's interference. Without it, the two slots' SINRs add up.
        first, second = self.first_slot * own**-0.5, signals * own**-0.5
        wanted, others = self._wanted_and_others(squared_moduli(first))
        rest = others + 1
        weight = (second * first.conj() * topology.interferers(first.device)).sum(-1) / rest
        more, others = self._wanted_and_others(squared_moduli(second - weight.unsqueeze(-1) * first))
        return wanted / rest + more / (others + noise + squared_moduli(weight))

    def _wanted_and_others(self, powers: Tensor) -> tuple[Tensor, Tensor]:
        wanted = powers.roll(self.topology.wanted[0], -1) if self.topology.two_way else powers
        return wanted.diagonal(0, -2, -1), (powers * self.topology.interferers(powers.device)).sum(-1)


def side_by_side(blocks: Tensor) -> Tensor:
    """`(..., J, rows, columns)` to the block row `(..., rows, J * columns)`."""
    return blocks.transpose(-3, -2).flatten(-2)


def row_energies(matrix: Tensor) -> Tensor:
    return torch.view_as_real(matrix.resolve_conj()).square().sum((-2, -1))


def relay_noise(
    B: Tensor, topology: Topology, extras: Extras, counted: Tensor | None = None, variance: Tensor | None = None
) -> Tensor | int:
    """`(..., 1)`: the noise at each relay antenna, with what the senders add through their uplinks' errors.

    With `counted`, `(J, J)`, it is `(..., J)`: for each receiver, with the senders that its row marks.
    """
    own = 0 if topology.passive else 1 if variance is None else variance.unsqueeze(-1)
    if extras.uplink_error is None:
        return own
    stray = (extras.uplink_error * energy(B)).unsqueeze(-2)
    return own + (stray if counted is None else stray * counted).sum(-1)


def _has_relay_noise(topology: Topology, extras: Extras) -> bool:
    return not topology.passive or extras.uplink_error is not None


def _is_narrow(links: Tensor) -> bool:
    """Whether the senders share their antennas or have one each, so that `side_by_side(links)` is only a view."""
    return links.shape[-3] == 1 or links.shape[-1] == 1


def _precoded(columns: Tensor, B: Tensor) -> Tensor:
    """From a column for each antenna of narrow links to one for each stream."""
    return columns * B.reshape(*B.shape[:-3], 1, B.shape[-3]) if B.shape[-2] == 1 else product(columns, side_by_side(B))


def _at_relay(H: Tensor, B: Tensor) -> Tensor:
    """`S = [H_j B_j]`."""
    return _precoded(side_by_side(H).contiguous(), B) if _is_narrow(H) else side_by_side(H @ B)


def _sent(S: Tensor, F: Tensor, topology: Topology) -> Tensor:
    """`(..., blocks * size, J * streams)`: `F S`."""
    return product(F, topology.in_blocks(S)).flatten(-3, -2) if topology.blocks else product(F, S)


def _paths(G: Tensor, F: Tensor, topology: Topology) -> Tensor:
    """`(..., rows, blocks * size)`: `G F`, for the stacked downlinks."""
    if topology.block_size == 1:
        return G * F.reshape(*F.shape[:-3], 1, F.shape[-3])
    return side_by_side(topology.in_blocks(G.mT).mT @ F) if topology.blocks else product(G, F)


def relay_antenna_powers(
    H: Tensor, B: Tensor, F: Tensor, topology: Topology, extras: Extras = NO_EXTRAS, noise: Noise = UNIT_NOISE
) -> Tensor:
    """`(..., blocks * size)`: the diagonal of `F (S S^H + I) F^H`, with `S = [H_j B_j]`."""
    S, variance = _at_relay(H, B), relay_noise(B, topology, extras, variance=noise.relay)
    noisy = _has_relay_noise(topology, extras)
    if topology.block_size == 1:
        return squared_moduli(F.flatten(-3)) * (row_energies(S) + variance if noisy else row_energies(S))
    powers = row_energies(_sent(S, F, topology))
    return powers + row_energies(F.flatten(-3, -2) if topology.blocks else F) * variance if noisy else powers


def arrival(
    H: Tensor, G: Tensor, B: Tensor, F: Tensor, topology: Topology, extras: Extras, noise: Noise = UNIT_NOISE
) -> Arrival:
    """In the precision of the arguments. The products start from the receivers, which have the fewest rows."""
    paths, direct = _paths(G.flatten(-3, -2), F, topology), extras.direct
    sent = None if extras.downlink_error is None else _sent(_at_relay(H, B), F, topology)
    uplinks = side_by_side(H if _is_narrow(H) else H @ B)
    signals = product(paths, topology.in_blocks(uplinks).flatten(-3, -2) if topology.padded_blocks else uplinks)
    if _is_narrow(H):
        if direct is not None and topology.full_duplex and direct.shape[-3] == H.shape[-3]:
            signals, extras = signals + side_by_side(direct).flatten(-3, -2), extras._replace(direct=None)
        signals = _precoded(signals, B)
    paths_of_noise = paths if _has_relay_noise(topology, extras) else None
    return _arrival_of(signals, paths_of_noise, sent, F, B, topology, extras, noise)


def _arrival_of(
    signals: Tensor,
    paths: Tensor | None,
    sent: Tensor | None,
    F: Tensor,
    B: Tensor,
    topology: Topology,
    extras: Extras,
    noise: Noise,
) -> Arrival:
    """Add the direct links and the noises to the relayed `signals`. Only errors in the downlinks need `sent`."""
    first_slot, stray, direct = None, None, extras.direct
    if direct is not None and _is_narrow(direct):
        first_slot = _precoded(side_by_side(direct).flatten(-3, -2), B)
    elif direct is not None:
        first_slot = side_by_side(direct @ B.unsqueeze(-4)).flatten(-3, -2)
    if first_slot is not None and topology.full_duplex:
        signals, first_slot = signals + first_slot, None
    counted = None if extras.uplink_error is None else topology.heard(B.device)[:, 0, :: B.shape[-1]]
    variance = relay_noise(B, topology, extras, counted, noise.relay)
    if extras.downlink_error is not None and sent is not None:
        streams = (row_energies(sent.mT).unsqueeze(-2) * topology.heard(B.device)[:, 0]).sum(-1)
        stray = extras.downlink_error * (streams + variance * energy(topology.as_blocks(F)).sum(-1, keepdim=True))
    return Arrival(signals, first_slot, paths, variance, noise.receivers, stray, topology)


def reception(H: Tensor, G: Tensor, B: Tensor, F: Tensor, topology: Topology, extras: Extras = NO_EXTRAS) -> Reception:
    """In the precision of the arguments."""
    return arrival(H, G, B, F, topology, extras).reception()


def reception_of(sent: Tensor, F: Tensor, Gt: Tensor, B: Tensor, topology: Topology, extras: Extras) -> Reception:
    """From the blocks of `F S`, of `F` and of the stacked downlinks' transpose, each `(..., blocks, size, columns)`."""
    sent, paths = sent.flatten(-3, -2), side_by_side(product(Gt.mT, F)) if _has_relay_noise(topology, extras) else None
    signals = Gt.flatten(-3, -2).mT @ sent
    return _arrival_of(signals, paths, sent, topology.as_relay(F), B, topology, extras, UNIT_NOISE).reception()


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
    if E.shape[-1] == 1:
        return E.real.flatten(-3).log2() * (-1 / topology.slots)
    if E.shape[-1] == 2:
        first, upper, lower, last = E.flatten(-2).unbind(-1)
        return torch.stack([first, last - upper * (lower / first)], -1).real.log2().sum(-1) * (-1 / topology.slots)
    L = in_batches(lambda part: torch.linalg.cholesky_ex(part).L, E)
    return L.diagonal(dim1=-2, dim2=-1).real.log2().sum(-1) * (-2 / topology.slots)


def rates_of_sinrs(sinrs: Tensor, topology: Topology) -> Tensor:
    """The same for single streams."""
    return sinrs.log1p() * (1 / (math.log(2) * topology.slots))
