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
    right[4] = 0

    def operator(rows):
        return lambda u: (A[rows] @ u.unsqueeze(-1)).squeeze(-1)

    found = gmres(operator, right.squeeze(-1), torch.full((5,), 1e-8))
    assert_close(found, (torch.linalg.pinv(A, rtol=1e-10) @ right).squeeze(-1), atol=1e-4, rtol=0)
