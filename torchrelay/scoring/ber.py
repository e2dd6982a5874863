"""Bit errors, counted by sending symbols and noise over both hops."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrelay.model.design import checked_design
from torchrelay.model.network import Network, check_network
from torchrelay.model.solution import Solution
from torchrelay.model.status import Status
from torchrelay.model.unit_form import design_scales, unit_channels
from torchrelay.scoring.qam import BITS_PER_SYMBOL, MAX_ML_CANDIDATES, Constellation
from torchrelay.utils.batches import broadcast_batches, finite_draws, flatten_batch
from torchrelay.utils.checks import check_choice, check_integer
from torchrelay.utils.seeded import Purpose, Stream, check_seed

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
    topology, device = network.topology, network.H.device
    check_detection(modulation, detector, max(topology.streams))
    B, F = checked_design(network, B=solution.B, F=solution.F)
    batch = broadcast_batches({"network": network.batch_shape, "solution": solution.status.shape})
    designed = solution.status.to(device) != Status.INVALID_INPUT
    network, designed = network.flattened(batch), flatten_batch(designed, 0, batch)
    B, F = flatten_batch(B, 3, batch), flatten_batch(F, 2, batch)
    constellation = Constellation(BITS_PER_SYMBOL[modulation], device)
    errors = torch.zeros(len(B), topology.nodes, dtype=torch.int64, device=device)
    finite = torch.zeros_like(designed)
    width = F.shape[-1] + sum(topology.streams) + max(topology.rx_antennas)
    samples = width * (min(symbols, _USES_PER_PART) + F.shape[-1] + sum(topology.rx_antennas))
    step = max(1, _SAMPLES_AT_ONCE["cpu" if B.is_cpu else "accelerator"] // samples)
    for start in range(0, len(B), step):
        block = slice(start, start + step)
        transmission = _Transmission(network[block], B[block], F[block], constellation, detector)
        finite[block] = transmission.finite
        for part, sent in enumerate(range(0, symbols, _USES_PER_PART)):
            uses = min(_USES_PER_PART, symbols - sent)
            errors[block] += transmission.count_errors(seed, range(first, first + len(B))[block], part, uses)

    if unusable := int((designed & ~finite).sum()):
        message = f"{unusable} of {len(B)} draws hold NaN or infinity: they report 0 bits"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    counted = (designed & finite).unsqueeze(-1)
    bits = errors.new_tensor(topology.streams) * (int(symbols) * constellation.bits)
    return BitErrors(*((counted * x).view(*batch, topology.nodes) for x in (errors, bits)))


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


class _Transmission:
    """Sends random symbols through a block of draws and counts the bit errors.

    All is in unit form and double precision. Signals are `(n, uses, antennas or streams)`.
    """

    def __init__(self, network: Network, B: Tensor, F: Tensor, constellation: Constellation, detector: str) -> None:
        network = network.map_tensors(lambda x, _: x.to(torch.promote_types(x.dtype, torch.float64)))
        H, G = unit_channels(network)
        B_scale, F_scale, _ = design_scales(network)
        arriving, paths = H @ (B / B_scale), G @ (F / F_scale).unsqueeze(-3)
        self.finite = finite_draws(arriving, paths)
        arriving, paths = (torch.where(self.finite.view(-1, 1, 1, 1), x, 0) for x in (arriving, paths))

        self.topology = network.topology
        self.constellation = constellation
        self.detect = constellation.detect_ml if detector == "ml" else constellation.detect_mmse
        self.arriving = [arriving[:, j, :, :streams] for j, streams in enumerate(self.topology.streams)]
        self.paths = [paths[:, k, :antennas] for k, antennas in enumerate(self.topology.rx_antennas)]
        self.receivers = [self._matched_filter(k) for k in range(self.topology.nodes)]

    def _matched_filter(self, k: int) -> tuple[Tensor, Tensor]:
        """Return `A^H C^-1` and `A^H C^-1 A`, for the wanted channel `A` and the covariance `C` of all else."""
        path, wanted = self.paths[k], self.topology.wanted[k]
        others = [path @ S for j, S in enumerate(self.arriving) if j not in (k, wanted)]
        own_noise = torch.eye(path.shape[-2], dtype=path.dtype, device=path.device).expand(len(path), -1, -1)
        # C = R^H R from a QR factorization, which unlike Cholesky holds up under any interference power.
        R = torch.linalg.qr(torch.cat([*others, path, own_noise], -1).mH, mode="r").R
        whitened = torch.linalg.solve_triangular(R.mH, path @ self.arriving[wanted], upper=False)
        return torch.linalg.solve_triangular(R, whitened, upper=True).mH, whitened.mH @ whitened

    def count_errors(self, seed: int, draws: range, part: int, uses: int) -> Tensor:
        """`(n, J)`: the bit errors in one part of each draw."""
        points = self.constellation.points

        def noise(purpose: Purpose, user: int, antennas: int) -> Tensor:
            samples = Stream(seed, purpose, user, part).normal(draws, uses * antennas)
            return samples.view(-1, uses, antennas).to(points.device)

        def random_labels(user: int, streams: int) -> Tensor:
            words = Stream(seed, Purpose.SYMBOLS, user, part).words(draws, uses * streams)
            labels = (words >> (64 - self.constellation.bits)).view("int64")
            return torch.from_numpy(labels).view(-1, uses, streams).to(points.device)

        labels = [random_labels(j, streams) for j, streams in enumerate(self.topology.streams)]
        sent = [points.take(x) for x in labels]
        at_relay = noise(Purpose.RELAY_NOISE, 0, self.paths[0].shape[-1])
        at_relay.baddbmm_(torch.cat(sent, -1), torch.cat(self.arriving, -1).mT)
        errors = []
        for k, (path, (matched, gram)) in enumerate(zip(self.paths, self.receivers, strict=True)):
            received = noise(Purpose.DESTINATION_NOISE, k, path.shape[-2]).baddbmm_(at_relay, path.mT)
            if self.topology.two_way:
                received.baddbmm_(sent[k], (path @ self.arriving[k]).mT, alpha=-1)
            decided = self.detect(received @ matched.mT, gram)
            errors.append(self.constellation.bit_errors(labels[self.topology.wanted[k]], decided).sum((-2, -1)))
        return torch.stack(errors, -1)
