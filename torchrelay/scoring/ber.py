"""Bit errors, counted by sending symbols and noise over both hops."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrelay.model.network import Network, check_network
from torchrelay.model.problem import checked_design, design_scales, unit_channels, unit_extras
from torchrelay.model.signal import Reception, reception, row_energies
from torchrelay.model.solution import Solution, Status
from torchrelay.scoring.qam import BITS_PER_SYMBOL, MAX_ML_CANDIDATES, Constellation
from torchrelay.utils.checks import check_choice, check_integer
from torchrelay.utils.devices import has_double
from torchrelay.utils.linalg import MOST_MATRICES, identity
from torchrelay.utils.seeded import Purpose, Stream, check_seed, top_bits
from torchrelay.utils.tensors import broadcast_batches, finite_draws, flatten_batch, for_draws, product
from torchrelay.utils.warnings import InvalidDrawWarning, warn

# A draw's channel uses are generated in parts of this length. It is part of what a seed means: never change it.
_USES_PER_PART = 4096
_SAMPLES_AT_ONCE = {"cpu": 2**19, "accelerator": 2**24}


@dataclass(frozen=True, eq=False)
class BitErrors:
    """Wrong bits and all bits at each receiver, `(..., J)`. The bit error rate is `errors.sum() / bits.sum()`."""

    errors: Tensor
    bits: Tensor


@torch.no_grad()
def ber(
    network: Network,
    solution: Solution,
    *,
    symbols: int,
    modulation: str = "qpsk",
    detector: str = "ml",
    seed: int = 0,
    first: int = 0,
) -> BitErrors:
    """Send random bits through `network` with the solution's `B` and `F`, and count each receiver's errors.

    The solution may have been designed for another network of the same sizes. As in `mse(network, B, F)`, each
    receiver knows its true effective channel and the covariance of its interference and noise in `network`, and in
    two-way it cancels its own signal exactly; `solution.W` is not used. A draw that is `INVALID_INPUT` or holds NaN
    or infinity sends no bits.

    With direct links in half duplex, a receiver detects from both slots. Where the channels are estimates, the symbols
    pass through true channels that are drawn anew for each use, and receivers know only the estimates and the errors'
    variances.

    Args:
        network: The channels and noise to send over.
        solution: The design. Its batch axes broadcast with the network's.
        symbols: The channel uses in each draw. A receiver gets `symbols * streams * bits per symbol` bits.
        modulation: `"qpsk"`, `"16qam"` or `"64qam"`, Gray-mapped as in 3GPP.
        detector: `"ml"` searches all vectors of a user's own streams, up to 65,536, with interference and noise
            whitened. `"mmse"` decides each stream from the unbiased linear MMSE estimate.
        seed: The bits and noise of flat draw i depend only on `seed` and `first + i`. They are independent of
            channels drawn with the same seed.
        first: The index of the first draw, for a run in chunks.

    Returns:
        the counts `.errors` and `.bits`, each an integer tensor `(..., J)`. The simulation runs in double precision.

    >>> import torchrelay as tr
    >>> H, G = tr.rayleigh(4, pairs=2, source_antennas=2, relay_antennas=4, destination_antennas=2)
    >>> network = tr.Network(H, G, source_power=10, relay_power=100)
    >>> ber(network, tr.solve(network, tr.Naive()), symbols=100).bits[0]
    tensor([400, 400])
    """
    check_network(network)
    if not all(hasattr(solution, name) for name in ("B", "F", "status")):
        raise TypeError(f"solution must be a torchrelay.Solution, got {type(solution).__name__}")
    check_integer("symbols", symbols, 1, 2**40)
    check_seed(seed, first)
    topology, home = network.topology, network.H.device
    network = network if has_double(home) else network.to("cpu")
    device = network.H.device
    check_detection(modulation, detector, max(topology.streams))
    B, F = checked_design(network, B=solution.B, F=solution.F)
    batch = broadcast_batches({"network": network.batch_shape, "solution": solution.status.shape})
    designed = solution.status.to(device) != Status.INVALID_INPUT
    network, designed = network.flattened(batch), flatten_batch(designed, 0, batch)
    B, F = flatten_batch(B, 3, batch), flatten_batch(F, topology.relay_axes, batch)
    constellation = Constellation(BITS_PER_SYMBOL[modulation], device)
    errors = torch.zeros(len(B), topology.nodes, dtype=torch.int64, device=device)
    finite = torch.zeros_like(designed)
    width = network.H.shape[-2] + sum(topology.streams) + max(topology.rx_antennas)
    samples = width * (min(symbols, _USES_PER_PART) + F.shape[-1] + sum(topology.rx_antennas))
    step = max(1, _SAMPLES_AT_ONCE["cpu" if B.is_cpu else "accelerator"] // samples)
    step = min(step, MOST_MATRICES)
    for start in range(0, len(B), step):
        block = slice(start, start + step)
        transmission = Transmission(network[block], B[block], F[block], constellation, detector)
        finite[block] = transmission.finite
        for part, sent in enumerate(range(0, symbols, _USES_PER_PART)):
            uses = min(_USES_PER_PART, symbols - sent)
            errors[block] += transmission.count_errors(seed, range(first, first + len(B))[block], part, uses)

    if unusable := int((designed & ~finite).sum()):
        message = f"{unusable} of {len(B)} draws hold NaN or infinity: they report 0 bits"
        warn(InvalidDrawWarning(message))
    counted = (designed & finite).unsqueeze(-1)
    bits = errors.new_tensor(topology.streams) * (int(symbols) * constellation.bits)
    return BitErrors(*((counted * x).view(*batch, topology.nodes).to(home) for x in (errors, bits)))


def check_detection(modulation: str, detector: str, streams: int) -> None:
    """Refuse an unknown modulation or detector, or an ML search past the limit."""
    check_choice("modulation", modulation, BITS_PER_SYMBOL)
    check_choice("detector", detector, ("ml", "mmse"))
    points = 2 ** BITS_PER_SYMBOL[modulation]
    if detector == "ml" and points**streams > MAX_ML_CANDIDATES:
        raise ValueError(
            f"detector='ml' would search {points}^{streams} vectors for {streams} streams of {modulation}, "
            f"past the limit of {MAX_ML_CANDIDATES}: use detector='mmse'"
        )


class Transmission:
    """All is in unit form and double precision. Signals are `(n, uses, antennas or streams)`."""

    def __init__(self, network: Network, B: Tensor, F: Tensor, constellation: Constellation, detector: str) -> None:
        network = network.to(torch.complex128)
        (H, G), extras, (B_scale, F_scale, _) = unit_channels(network), unit_extras(network), design_scales(network)
        B, F = B / B_scale, F / F_scale
        self.finite = finite_draws(H @ B, G, F, *extras.tensors())

        def cleared(x: Tensor) -> Tensor:
            return x.where(for_draws(self.finite, x), 0)

        self.H, self.G, self.B, self.F = map(cleared, (H, G, B, F))
        self.extras, self.topology, self.constellation = extras.map(cleared), network.topology, constellation
        self.detect = constellation.detect_ml if detector == "ml" else constellation.detect_mmse
        heard = reception(self.H, self.G, self.B, self.F, self.topology, self.extras)
        self.receivers = [self._matched_filter(heard, k) for k in range(self.topology.nodes)]

    def _matched_filter(self, heard: Reception, k: int) -> tuple[Tensor, Tensor]:
        """Return `A^H C^-1` and `A^H C^-1 A`, for the wanted channel `A` and the covariance `C` of all else."""
        antennas, first = self.topology.rx_antennas[k], self.topology.wanted[k] * self.B.shape[-1]
        last = first + self.topology.streams[k]

        def unpadded(rows: Tensor) -> Tensor:
            return rows[:, k].unflatten(1, (-1, self.G.shape[-2]))[:, :, :antennas].flatten(1, 2)

        Z = unpadded(heard.Z)
        own_noise = identity(Z.shape[1], Z).expand(len(Z), -1, -1) * (
            1 if heard.noise is None else unpadded(heard.noise)
        )
        # C = R^H R from a QR factorization, which unlike Cholesky holds up under any interference power.
        R = torch.linalg.qr(torch.cat([Z[..., :first], Z[..., last:], own_noise], -1).mH, mode="r").R
        whitened = torch.linalg.solve_triangular(R.mH, Z[..., first:last], upper=False)
        return torch.linalg.solve_triangular(R, whitened, upper=True).mH, whitened.mH @ whitened

    def count_errors(self, seed: int, draws: range, part: int, uses: int) -> Tensor:
        """`(n, J)`: the bit errors in one part of each draw."""
        topology, extras, points, relay = self.topology, self.extras, self.constellation.points, self.H.shape[-2]

        def noise(purpose: Purpose, user: int, antennas: int) -> Tensor:
            return (
                Stream(seed, purpose, user, part, points.device).normal(draws, uses * antennas).view(-1, uses, antennas)
            )

        def random_labels(user: int, streams: int) -> Tensor:
            words = Stream(seed, Purpose.SYMBOLS, user, part, points.device).words(draws, uses * streams)
            return top_bits(words, self.constellation.bits).view(-1, uses, streams)

        def spread(variance: Tensor, signal: Tensor) -> Tensor:
            """The variance of a channel's error times `signal`, which is Gaussian in each use."""
            return variance[:, None, None] * row_energies(signal).unsqueeze(-1)

        labels = [random_labels(j, streams) for j, streams in enumerate(topology.streams)]
        sent = [points.take(x) @ self.B[:, j, :, : x.shape[-1]].mT for j, x in enumerate(labels)]
        arriving = [x @ self.H[:, j].mT for j, x in enumerate(sent)]
        if extras.uplink_error is not None:
            for j, x in enumerate(sent):
                arriving[j] += noise(Purpose.UPLINK_ERROR, j, relay) * spread(extras.uplink_error[:, j], x).sqrt()
        at_relay = noise(Purpose.RELAY_NOISE, 0, relay) * (not topology.passive)
        for x in arriving:
            at_relay += x
        errors, F = [], topology.as_blocks(self.F)
        for k, (matched, gram) in enumerate(self.receivers):
            antennas = topology.rx_antennas[k]
            uncancelled = topology.in_blocks((at_relay - arriving[k] if topology.two_way else at_relay).mT)
            received = noise(Purpose.DESTINATION_NOISE, k, antennas)
            if extras.downlink_error is not None:
                received *= (1 + spread(extras.downlink_error[:, k], product(F, uncancelled).flatten(1, 2).mT)).sqrt()
            paths = product(F.mT, topology.in_blocks(self.G[:, k, :antennas].mT))
            received.baddbmm_(uncancelled.flatten(1, 2).mT, paths.flatten(1, 2))
            if extras.direct is not None:
                direct = torch.cat(sent, -1) @ extras.direct[:, k, :, :antennas].mT.flatten(1, 2)
                if topology.full_duplex:
                    received += direct
                else:
                    received = torch.cat([received, direct + noise(Purpose.FIRST_SLOT_NOISE, k, antennas)], -1)
            decided = self.detect(received @ matched.mT, gram)
            errors.append(self.constellation.bit_errors(labels[topology.wanted[k]], decided).sum((-2, -1)))
        return torch.stack(errors, -1)
