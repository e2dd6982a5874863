import numpy as np
import pytest
import torch

import torchrelay as tr
from tests.transmission import Transmission, padded


@pytest.mark.parametrize("two_way", [False, True])
def test_the_design_is_the_papers(two_way, device):
    link = Transmission(two_way)
    keywords = link.network_keywords()
    network = tr.Network([torch.tensor(H, device=device) for H in link.H], link.G, **keywords)
    with torch.device("meta"):
        solution = tr.solve(network, tr.Naive())

    B = [
        (power / B.shape[1]) ** 0.5 * np.eye(*B.shape)
        for power, B in zip(keywords["source_power"], link.B, strict=True)
    ]
    arriving = sum(np.linalg.norm(H @ B) ** 2 for H, B in zip(link.up, B, strict=True)) + link.relay * link.relay_noise
    np.testing.assert_allclose(solution.B.cpu(), padded(B), rtol=1e-12)
    np.testing.assert_allclose(solution.F.cpu(), (30 / arriving) ** 0.5 * np.eye(link.relay), rtol=1e-12)
    assert (solution.converged.item(), solution.iterations.item()) == (True, 0)
    assert solution.history.tolist() == [solution.mse.max().item()]


def test_the_objective_the_weights_and_the_start_change_nothing():
    link = Transmission(two_way=False)
    network = tr.Network(link.H, link.G, **link.network_keywords())
    other = tr.solve(network, tr.Naive(), objective="sum", weights=[1, 5], init=(padded(link.B), link.F))
    assert torch.equal(other.mse, tr.solve(network, tr.Naive()).mse)
    assert other.history.item() == pytest.approx((other.mse[0] + 5 * other.mse[1]).item())


def test_zero_channels_give_a_finite_design_at_full_power():
    zero = torch.zeros(2, 3, 3)
    solution = tr.solve(tr.Network(zero, zero, source_power=1, relay_power=12), tr.Naive())
    torch.testing.assert_close(solution.F, 2 * torch.eye(3, dtype=torch.complex64))
    assert solution.nmse.tolist() == [1, 1]


@pytest.mark.parametrize("two_way", [False, True])
def test_gradients_match_finite_differences(two_way):
    link = Transmission(two_way)

    def outputs(H0, source_power, relay_power, relay_noise):
        levels = {"source_power": source_power, "relay_power": relay_power, "relay_noise": relay_noise}
        solution = tr.solve(tr.Network([H0, link.H[1]], link.G, **link.network_keywords() | levels), tr.Naive())
        return solution.B, solution.F, solution.W, solution.mse

    inputs = [torch.tensor(np.array(x), requires_grad=True) for x in (link.H[0], 3.0, 20.0, 0.5)]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)
