"""The two steps of the proof that are computed, each against brute force."""

import pytest
import torch

from torchrelay.scoring.bound_prices import GainSearch, cheapest_mode


def test_no_point_of_a_grid_is_cheaper_than_the_cheapest_mode():
    exponents = torch.rand(5, 400, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    p, q = 10 ** (0.5 - 5 * exponents[:2] ** 2)
    most_a, most_b = 10 ** (4 * exponents[2:4] - 1)
    share = (10 ** (0.5 - 4 * exponents[4] ** 2)).clamp_max(1)
    mode = cheapest_mode(p, q, share, most_a, most_b, 40)

    grid = torch.linspace(0, 1, 150, dtype=torch.float64) ** 4
    a, b = grid.view(-1, 1, 1) * most_a, grid.view(-1, 1) * most_b
    least = (1 - a * b / (a * b + a + b + share) + p * a + q * b).amin((0, 1))
    assert (mode.cost <= least + 1e-14).all() and (mode.cost >= 0.99 * least).all()
    off, on_edge = mode.a == 0, (mode.a == most_a) | (mode.b == most_b)
    assert min(off.sum(), on_edge.sum(), (~off & ~on_edge).sum()) >= 20


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("relay", [3, 8])
def test_no_precoders_outspend_the_gains_wherever_the_search_ends(relay, pooled):
    generator = torch.Generator().manual_seed(1)
    H = torch.randn(6, 3, relay, 2, dtype=torch.complex128, generator=generator)
    H = H * torch.tensor([1, 3, 1e3]).view(3, 1, 1)
    search = GainSearch(H, 6, pooled)
    for _ in range(3):
        search.step(torch.rand(6, 6, dtype=torch.float64, generator=generator), 0.2)
    gains = search.proven_gains()[:, :relay]

    B = torch.randn(500, 6, 3, 2, 2, dtype=H.dtype, generator=generator)
    B = B * torch.rand(500, 6, 3, 1, 1, generator=generator) ** 4
    B = B / torch.linalg.vector_norm(B, dim=(-3, -2, -1) if pooled else (-2, -1), keepdim=True)
    spent = (torch.linalg.svdvals(torch.cat((H @ B).unbind(-3), -1)).square() / gains).sum(-1)
    assert 0.5 < spent.max() <= 1
