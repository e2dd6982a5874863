import itertools

import numpy as np
import pytest
import torch

from tests.transmission import gaussian
from torchrelay.scoring.qam import Constellation


def point(*b):
    """The formulas of 3GPP TS 38.211, section 5.1."""
    s = [1 - 2 * bit for bit in b]
    if len(b) == 2:
        return complex(s[0], s[1]) / 2**0.5
    if len(b) == 4:
        return complex(s[0] * (2 - s[2]), s[1] * (2 - s[3])) / 10**0.5
    return complex(s[0] * (4 - s[2] * (2 - s[4])), s[1] * (4 - s[3] * (2 - s[5]))) / 42**0.5


def points(bits):
    return np.array([point(*b) for b in itertools.product((0, 1), repeat=bits)])


@pytest.mark.parametrize("bits", [2, 4, 6])
def test_the_points_are_3gpps_and_neighbours_differ_in_one_bit(bits):
    constellation, expected = Constellation(bits, torch.device("cpu")), points(bits)
    np.testing.assert_allclose(constellation.points, expected, rtol=1e-14)
    distance = abs(expected[:, None] - expected)
    neighbours = torch.tensor(np.argwhere(np.isclose(distance, distance[distance > 0].min())))
    assert (constellation.bit_errors(*neighbours.T) == 1).all()
    assert constellation.bit_errors(torch.tensor(0), torch.tensor(2**bits - 1)) == bits


@pytest.mark.parametrize(("bits", "streams", "antennas"), [(2, 1, 2), (2, 3, 3), (2, 3, 2), (4, 2, 3), (6, 2, 2)])
def test_decisions_match_brute_force_and_the_textbook_mmse_filter(bits, streams, antennas, device):
    rng, alphabet = np.random.default_rng(0), points(bits)
    A, mixing = 2 * gaussian(rng, 3, antennas, streams), gaussian(rng, 3, antennas, 4)
    y = A @ rng.choice(alphabet, (3, streams, 70)) + mixing @ gaussian(rng, 3, 4, 70)
    C = mixing @ mixing.conj().mT
    matched = A.conj().mT @ np.linalg.inv(C)
    statistics = [torch.tensor(x.copy(), device=device) for x in ((matched @ y).mT, matched @ A)]
    constellation = Constellation(bits, device)

    candidates = np.array(list(itertools.product(range(2**bits), repeat=streams)))
    whiten = np.linalg.inv(np.linalg.cholesky(C))
    residuals = (whiten @ y)[..., None] - (whiten @ A @ alphabet[candidates].T)[:, :, None]
    assert np.array_equal(
        constellation.detect_ml(*statistics).cpu(), candidates[(abs(residuals) ** 2).sum(1).argmin(-1)]
    )

    filters = A.conj().mT @ np.linalg.inv(A @ A.conj().mT + C)
    unbiased = filters @ y / np.diagonal(filters @ A, axis1=1, axis2=2)[..., None]
    assert np.array_equal(
        constellation.detect_mmse(*statistics).cpu(), abs(unbiased.mT[..., None] - alphabet).argmin(-1)
    )
