"""Sending random symbols through a block of draws, and counting the bit errors."""

import torch
from torch import Tensor

from torchrelay.model.network import Network
from torchrelay.model.signal import Reception, reception, row_energies
from torchrelay.model.unit_form import design_scales, unit_channels, unit_extras
from torchrelay.scoring.qam import Constellation
from torchrelay.utils.batches import finite_draws, for_draws
from torchrelay.utils.linalg import identity
from torchrelay.utils.philox import top_bits
from torchrelay.utils.seeded import Purpose, Stream


class Transmission:
    """All is in unit form and double precision. Signals are `(n, uses, antennas or streams)`."""

    def __init__(self, network: Network, B: Tensor, F: Tensor, constellation: Constellation, detector: str) -> None:
        network = network.to(torch.complex128)
        (H, G), extras, (B_scale, F_scale, _) = unit_channels(network), unit_extras(network), design_scales(network)
        B, F = B / B_scale, F / F_scale
        self.finite = finite_draws(H @ B, G @ F.unsqueeze(1), *extras.tensors())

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
        topology, extras, points, relay = self.topology, self.extras, self.constellation.points, self.F.shape[-1]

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
        at_relay = noise(Purpose.RELAY_NOISE, 0, relay)
        for x in arriving:
            at_relay += x

        errors = []
        for k, (matched, gram) in enumerate(self.receivers):
            antennas = topology.rx_antennas[k]
            uncancelled = at_relay - arriving[k] if topology.two_way else at_relay
            received = noise(Purpose.DESTINATION_NOISE, k, antennas)
            if extras.downlink_error is not None:
                received *= (1 + spread(extras.downlink_error[:, k], uncancelled @ self.F.mT)).sqrt()
            received.baddbmm_(uncancelled, (self.G[:, k, :antennas] @ self.F).mT)
            if extras.direct is not None:
                direct = extras.direct[:, k, :, :antennas].mT.flatten(1, 2)
                first_slot = noise(Purpose.FIRST_SLOT_NOISE, k, antennas).baddbmm_(torch.cat(sent, -1), direct)
                received = torch.cat([received, first_slot], -1)
            decided = self.detect(received @ matched.mT, gram)
            errors.append(self.constellation.bit_errors(labels[topology.wanted[k]], decided).sum((-2, -1)))
        return torch.stack(errors, -1)
