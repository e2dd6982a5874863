"""The symbol mapping against Sionna's, and the example that takes its channels. They need the `sionna` extra."""

import runpy
from importlib import import_module
from pathlib import Path

import pytest
import torch

from torchrelay.scoring.qam import BITS_PER_SYMBOL, Constellation, digits


@pytest.fixture
def sionna():
    # Importing Sionna reseeds torch.
    with torch.random.fork_rng():
        yield import_module("sionna.phy")


@pytest.mark.parametrize("bits", BITS_PER_SYMBOL.values())
def test_the_mapping_is_sionnas(sionna, bits):
    mapper = sionna.mapping.Mapper("qam", bits, precision="double", device="cpu")
    expected = mapper(digits(torch.arange(2**bits), bits).double()).flatten()
    torch.testing.assert_close(Constellation(bits, torch.device("cpu")).points, expected, rtol=0, atol=1e-14)


def test_the_example_beats_the_naive_relay(sionna):
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "sionna_channels.py"))
    scores = example["main"](draws=2)
    assert scores["ProjectedGradient"] < 0.7 * scores["Naive"]
