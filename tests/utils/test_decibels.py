import math

import numpy as np
import pytest
import torch

import torchrelay as tr


@pytest.mark.parametrize(("decibels", "power"), [(0, 1), (20, 100), (-140, 1e-14), (3.0103, 2), (-math.inf, 0)])
def test_numbers(decibels, power):
    assert tr.from_db(decibels) == pytest.approx(power, rel=1e-6, abs=0)
    assert tr.to_db(power) == pytest.approx(decibels, rel=1e-6)
    assert type(tr.from_db(decibels)) is type(tr.to_db(power)) is float


@pytest.mark.parametrize("container", [list, tuple, np.array, torch.tensor])
def test_sequences_of_integers(container):
    kind = torch.Tensor if container is torch.tensor else np.ndarray
    power, decibels = tr.from_db(container([-10, 0, 30])), tr.to_db(container([1, 1000]))
    assert isinstance(power, kind)
    assert isinstance(decibels, kind)
    np.testing.assert_allclose(power, [0.1, 1, 1000], rtol=1e-6)
    np.testing.assert_allclose(decibels, [0, 30], rtol=1e-6)


def test_tensors_keep_their_device_and_gradient(device):
    decibels = torch.tensor(20.0, dtype=torch.float64, device=device, requires_grad=True)
    power = tr.from_db(decibels)
    assert (power.dtype, power.device) == (decibels.dtype, decibels.device)
    assert torch.autograd.grad(power, decibels)[0].item() == pytest.approx(10 * math.log(10))


def test_a_negative_power_is_refused():
    with pytest.raises(ValueError, match="power must not be negative, got -1"):
        tr.to_db(-1)
