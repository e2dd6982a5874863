"""Linear algebra on a device with limits, against LAPACK on the host."""

import pytest
import torch
from torch.testing import assert_close

from tests.simulated_device import DEVICE, hardware
from torchrelay.utils import linalg


@pytest.mark.parametrize("size", [3, 17, 70])
def test_any_size_and_batch_without_a_wait(size, monkeypatch):
    monkeypatch.setattr(linalg, "MOST_MATRICES", 4)
    X = torch.randn(2, 5, size, size, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    A = X @ X.mH + torch.eye(size)
    with hardware(most_matrices=4) as used:
        found = linalg.inverse(A.to(DEVICE)), linalg.solution(A.to(DEVICE), X.to(DEVICE))
    assert used.reads == 0
    assert_close([x.cpu() for x in found], [A.inverse(), torch.linalg.solve(A, X)])


@pytest.mark.parametrize("size", [3, 17])
def test_values_and_gradients_on_a_device_that_cannot_factorize(size):
    X = torch.randn(5, size, size, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)) / size

    def results(X, inverse, solution):
        A = X.requires_grad_() @ X.mH + linalg.identity(size, X)
        found = inverse(A), solution(A, X)
        return *found, *torch.autograd.grad(sum(x.abs().square().sum() for x in found), X)

    with hardware(double=False):
        found = results(X.to(DEVICE), linalg.inverse, linalg.solution)
    assert {x.device for x in found} == {DEVICE}
    assert_close([x.cpu() for x in found], results(X, torch.inverse, torch.linalg.solve))
