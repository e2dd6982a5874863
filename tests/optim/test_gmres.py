"""The batched linear solver against the pseudo-inverse."""

import torch
from torch.testing import assert_close

from torchrelay.optim.gmres import gmres


def test_systems_that_are_singular_indefinite_ill_conditioned_or_solved_already():
    generator = torch.Generator().manual_seed(0)
    Q = torch.linalg.qr(torch.randn(5, 30, 30, generator=generator, dtype=torch.float64)).Q
    ramp = torch.linspace(-1, 1, 30).double()
    spectra = torch.stack([ramp + 2, ramp.clamp_min(0), ramp, 1e3**ramp, ramp + 2])
    A = Q * spectra.unsqueeze(1) @ Q.mT
    right = A @ torch.randn(5, 30, 1, generator=generator, dtype=torch.float64)
    right = right / right.norm(dim=1, keepdim=True)
    right[4] = 0

    def operator(rows):
        return lambda u: (A[rows] @ u.unsqueeze(-1)).squeeze(-1)

    found, _ = gmres(operator, right.squeeze(-1), torch.full((5,), 1e-11), torch.zeros(5))
    assert_close(found, (torch.linalg.pinv(A, rtol=1e-10) @ right).squeeze(-1), atol=1e-6, rtol=0)


def test_it_stops_by_the_error_of_the_solution_and_estimates_it():
    spectra = torch.stack([condition ** torch.linspace(-1, 0, 200).double() for condition in (3, 100, 3000)])
    right, steps = torch.full((3, 200), 200**-0.5).double(), torch.zeros(3)

    def operator(rows):
        return lambda u: steps.index_add_(0, rows, torch.ones(len(rows))).any() * spectra[rows] * u

    found, sensitivity = gmres(operator, right, torch.zeros(3), torch.full((3,), 1e-3))
    error = (found - right / spectra).norm(dim=1) / (right / spectra).norm(dim=1)
    estimate = (right - spectra * found).norm(dim=1) * sensitivity
    assert (error <= estimate).all() and (estimate <= 1e-3).all() and (error > 1e-3 * estimate).all()
    assert steps.max() < 200
