"""A device draws the very numbers that NumPy's generator gives the host."""

import pytest
import torch

from tests.simulated_device import DEVICE, hardware
from torchrelay.utils.seeded import Purpose, Stream


@pytest.mark.parametrize(
    ("seed", "user", "part", "first"),
    [(0, 0, 0, 0), (2**64 - 1, 511, 3, 12345), (7, 1, 2**28, 2**63 - 1), (1, 0, 0, 2**62 - 2), (1, 0, 0, 2**61 - 2)],
)
def test_words_and_samples_are_the_hosts(seed, user, part, first):
    host, device = (Stream(seed, Purpose.RELAY_NOISE, user, part, each) for each in (torch.device("cpu"), DEVICE))
    draws = range(first, first + 5)
    with hardware() as used:
        words = device.words(draws, 14)
    assert used.reads == 0 and used.copies == 2
    assert torch.equal(words.cpu(), host.words(draws, 14))
    torch.testing.assert_close(device.normal(draws, 3).cpu(), host.normal(draws, 3))
