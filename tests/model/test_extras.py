"""Direct links and channel errors, against symbols sent through drawn channels in plain NumPy."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy.stats import norm
from torch.testing import assert_close

import torchrelay as tr
from tests.transmission import Transmission, gaussian, padded

USES = 60_000
H_ERROR, G_ERROR = np.array([0.3, 0.1]), np.array([0.05, 0.4])


@dataclass
class Uncertain(Transmission):
    """Each channel use has its own true channels. One-way, a destination may hear the first slot too."""

    errors: bool = True
    direct_links: bool = False

    def __post_init__(self):
        super().__post_init__()
        self.direct = [[gaussian(self.rng, rows, columns) for columns in self.sources] for rows in self.destinations]

    def network(self, device="cpu"):
        extras = {"h_error_variance": H_ERROR, "g_error_variance": G_ERROR} if self.errors else {}
        extras |= {"direct": self.direct} if self.direct_links else {}
        return tr.Network(self.H, self.G, **self.network_keywords(), **extras).to(device)

    def through(self, link, variance, signal):
        true = link + (self.errors * variance) ** 0.5 * gaussian(self.rng, signal.shape[1], *link.shape)
        return np.einsum("urc,cu->ru", true, signal)

    def simulate(self):
        """Return the symbols, what each receiver holds in each slot, and the relay's output."""
        symbols = [gaussian(self.rng, B.shape[1], USES) for B in self.B]
        sent = [B @ s for B, s in zip(self.B, symbols, strict=True)]
        ups, downs = ([*H_ERROR, *G_ERROR],) * 2 if self.two_way else (H_ERROR, G_ERROR)
        arriving = [self.through(*each) for each in zip(self.up, ups, sent, strict=True)]
        relayed = self.F @ (sum(arriving) + self.relay_noise**0.5 * gaussian(self.rng, self.relay, USES))
        received = []
        for k, (G, variance, noise) in enumerate(zip(self.down, downs, self.destination_noise, strict=True)):
            slots = [self.through(G, variance, relayed - self.two_way * self.F @ arriving[k])]
            if self.direct_links:
                slots.append(sum(D @ x for D, x in zip(self.direct[k], sent, strict=True)))
            received.append([y + noise**0.5 * gaussian(self.rng, *y.shape) for y in slots])
        return symbols, received, relayed


LINKS = {
    "errors": {"two_way": False},
    "errors, two-way": {"two_way": True},
    "direct": {"two_way": False, "errors": False, "direct_links": True},
    "both": {"two_way": False, "direct_links": True},
}


@pytest.mark.parametrize("kind", LINKS)
def test_errors_rates_and_powers_are_those_of_simulated_symbols(kind, device):
    link = Uncertain(**LINKS[kind])
    net, design = link.network(device), (padded(link.B), link.F)
    symbols, received, relayed = link.simulate()
    E, W = (
        tr.error_covariance(net, *design).cpu().numpy(),
        np.zeros((len(link.B), 1 + link.direct_links, 3, 2), complex),
    )
    for k, slots in enumerate(received):
        y, s = np.vstack(slots), symbols[link.partner[k] if link.two_way else k]
        fitted = np.linalg.lstsq(y.conj().T, s.conj().T, rcond=None)[0]
        W[k, :, : len(slots[0]), : len(s)] = fitted.reshape(len(slots), -1, len(s))
        error = fitted.conj().T @ y - s
        expected = np.eye(2, dtype=complex)
        expected[: len(s), : len(s)] = error @ error.conj().T / USES
        assert E[k] == pytest.approx(expected, abs=0.012)
        assert tr.mse(net, *design)[k].item() == pytest.approx((abs(error) ** 2).sum() / USES, rel=0.015)
        assert tr.rate(net, *design)[k].item() == pytest.approx(-np.linalg.slogdet(expected)[1] / np.log(4), abs=0.015)
    assert_close(tr.mse(net, *design, W.reshape(len(W), -1, 2)), tr.mse(net, *design), rtol=2e-3, atol=0)
    sources, relay = tr.power(net, *design)
    assert sources.tolist() == pytest.approx([np.linalg.norm(B) ** 2 for B in link.B])
    assert relay.item() == pytest.approx((abs(relayed) ** 2).sum() / USES, rel=0.015)


@pytest.mark.parametrize(
    "extras", [{"direct": 0.7}, {"h_error_variance": 0.1}, {"direct": 0.5j, "h_error_variance": 0.2}]
)
def test_bit_errors_of_one_antenna_follow_from_the_mse(extras, device):
    """QPSK has a constant envelope, so the uplink's error adds Gaussian noise."""
    one = torch.ones(1, 1, 1, dtype=torch.complex128, device=device)
    net = tr.Network(one, one, source_power=3, relay_power=8, **extras)
    sol = tr.solve(net, tr.Naive())
    counts = tr.ber(net, sol, symbols=40_000)
    assert (counts.errors / counts.bits).item() == pytest.approx(norm.sf((1 / sol.mse.item() - 1) ** 0.5), rel=0.05)


def test_bit_errors_with_an_uncertain_downlink_are_those_of_drawn_channels():
    one, rng = torch.ones(1, 1, 1, dtype=torch.complex128), np.random.default_rng(0)
    net = tr.Network(one, one, source_power=10, relay_power=30, g_error_variance=0.3)
    sol = tr.solve(net, tr.Naive())
    relayed = sol.F.item() * (sol.B.item() * (1 + 1j) / 2**0.5 + gaussian(rng, USES))
    received = (1 + 0.3**0.5 * gaussian(rng, USES)) * relayed + gaussian(rng, USES)
    counts = tr.ber(net, sol, symbols=USES)
    assert (counts.errors / counts.bits).item() == pytest.approx((received.view(float) < 0).mean(), rel=0.06)


H, G = tr.rayleigh(3, pairs=2, source_antennas=2, relay_antennas=4, destination_antennas=3, dtype=torch.complex128)


def test_extras_bring_batch_axes_of_their_own():
    variances = torch.tensor([0, 0.1]).view(2, 1, 1)
    net = tr.Network(H, G, source_power=1, relay_power=1, h_error_variance=variances, relay_antenna_power=[1, 2, 3, 4])
    assert net.batch_shape == (2, 3) and net[1].relay_antenna_power.shape == (3, 4) and net.direct is None
    sol = tr.solve(net, tr.Naive())
    assert_close(sol.mse[0], tr.solve(tr.Network(H, G, source_power=1, relay_power=1), tr.Naive()).mse)
    assert (sol.mse[1] > sol.mse[0]).all()


def test_a_direct_link_that_is_not_finite_makes_its_draw_invalid():
    direct = torch.ones(3, 2, 2, 3, 2)
    direct[1, 0, 1, 0, 0] = torch.nan
    with pytest.warns(RuntimeWarning, match="1 of 3 draws hold NaN"):
        sol = tr.solve(tr.Network(H, G, source_power=1, relay_power=1, direct=direct), tr.Naive())
    assert sol.status.tolist() == [0, tr.Status.INVALID_INPUT, 0] and sol.W.shape == (3, 2, 6, 2)


@pytest.mark.parametrize(
    ("extras", "message"),
    [
        ({"direct": torch.ones(2, 2, 3, 2), "two_way": True}, "direct is for one-way"),
        ({"direct": torch.ones(2, 2, 2, 3)}, r"direct must broadcast to \(..., K, K, Nd, Ns\) = \(..., 2, 2, 3, 2\)"),
        ({"direct": [[torch.ones(3, 2)] * 2] * 3}, "2 lists of 2 matrices"),
        ({"direct": [[torch.ones(2, 2)] * 2] * 2}, "must have the sizes"),
        ({"direct": torch.ones(5, 2, 2, 3, 2)}, "batch axes must broadcast"),
        ({"source_antenna_power": [1, 2, 3]}, "source_antenna_power must broadcast to .*tx antennas"),
        ({"relay_antenna_power": 0}, "relay_antenna_power must be positive"),
        ({"h_error_variance": -10}, "h_error_variance must be zero or positive.*not dB"),
        ({"g_error_variance": [1, 1, 1, 1], "two_way": True}, r"g_error_variance must broadcast to \(..., K\)"),
    ],
)
def test_bad_extras_are_named(extras, message):
    with pytest.raises(ValueError, match=message):
        tr.Network(H, G, source_power=1, relay_power=1, **extras)
