import numpy as np
import pytest
import torch

import torchrelay as tr
from tests.transmission import Transmission, gaussian, padded

USES = 100_000
# A mean of USES squared Gaussian errors is within five standard deviations of this.
SAMPLING_ERROR = 5 / USES**0.5


@pytest.fixture(params=[False, True], ids=["one_way", "two_way"])
def link(request):
    return Transmission(two_way=request.param)


def network(link, **changes):
    return tr.Network(**{"H": link.H, "G": link.G} | link.network_keywords() | changes)


def sent_and_received(link):
    sent = [gaussian(link.rng, B.shape[1], USES) for B in link.B]
    return [sent[j] for j in link.partner], link.send(sent)


def measured(W, s, y):
    return (abs(W.conj().T @ y - s) ** 2).sum(0).mean()


def test_mse_is_that_of_the_best_linear_fit_to_sent_symbols(link, device):
    expected = [
        measured(np.linalg.solve(y @ y.conj().T, y @ s.conj().T), s, y)
        for s, y in zip(*sent_and_received(link), strict=True)
    ]
    net = network(link, H=[torch.tensor(H, device=device) for H in link.H])
    with torch.device("meta"):
        result = tr.mse(net, padded(link.B), link.F)
    assert result.device == net.H.device
    np.testing.assert_allclose(result.cpu(), expected, rtol=SAMPLING_ERROR)


def test_given_receivers_are_scored_as_they_are(link):
    W = [gaussian(link.rng, len(G), B.shape[1]) for G, B in zip(link.down, link.B, strict=True)]
    expected = [measured(*parts) for parts in zip(W, *sent_and_received(link), strict=True)]
    np.testing.assert_allclose(tr.mse(network(link), padded(link.B), link.F, padded(W)), expected, rtol=SAMPLING_ERROR)


def test_the_solutions_receivers_reach_its_mse_on_sent_symbols(link):
    solution = tr.solve(network(link), tr.Naive())
    link.B = [B[: len(old), : old.shape[1]] for B, old in zip(solution.B.numpy(), link.B, strict=True)]
    link.F = solution.F.numpy()
    parts = zip(solution.W.numpy(), *sent_and_received(link), strict=True)
    expected = [measured(W[: len(y), : len(s)], s, y) for W, s, y in parts]
    np.testing.assert_allclose(solution.mse, expected, rtol=SAMPLING_ERROR)


def test_padding_is_ignored(link):
    W = [np.ones((len(G), B.shape[1])) for G, B in zip(link.down, link.B, strict=True)]
    clean, dirty = (tr.mse(network(link), padded(link.B, fill), link.F, padded(W, fill)) for fill in (0, np.nan))
    assert torch.equal(clean, dirty)


def test_the_power_limits_do_not_enter(link):
    scores = [tr.mse(network(link, source_power=p, relay_power=3 * p), padded(link.B), link.F) for p in (1e-3, 1e3)]
    np.testing.assert_allclose(*scores, rtol=1e-12)


@pytest.mark.parametrize(("dtype", "tolerance"), [("complex64", 1e-5), ("complex128", 1e-12)])
def test_physical_units(link, dtype, tolerance):
    H, G = ([(1e-7 * x).astype(dtype) for x in hop] for hop in (link.H, link.G))
    noise = {"relay_noise": 1e-14 * link.relay_noise, "destination_noise": 1e-14 * link.destination_noise}
    result = tr.mse(network(link, H=H, G=G, **noise), padded(link.B), 1e7 * link.F)
    assert result.numpy().dtype == H[0].real.dtype
    np.testing.assert_allclose(result, tr.mse(network(link), padded(link.B), link.F), rtol=tolerance)


@pytest.mark.parametrize("decibels", [-30, 0, 60, 90])
def test_the_closed_form_for_one_stream_holds_at_any_snr_in_single_precision(decibels):
    rng, power = np.random.default_rng(1), tr.from_db(decibels)
    H, G = gaussian(rng, 4, 2), gaussian(rng, 3, 4)
    (U, up, Vh), (_, down, Yh) = np.linalg.svd(H), np.linalg.svd(G)
    a, b = power * up[0] ** 2, power * down[0] ** 2
    B, F = power**0.5 * Vh[:1].conj().T, (power / (a + 1)) ** 0.5 * np.outer(Yh[0].conj(), U[:, 0].conj())
    net = tr.Network([H.astype("c8")], [G.astype("c8")], source_power=power, relay_power=power, streams=1)
    np.testing.assert_allclose(tr.mse(net, B[None], F), [(a + b + 1) / ((a + 1) * (b + 1))], rtol=1e-5)


def test_a_silent_relay_leaves_one_for_each_stream(link):
    assert tr.mse(network(link), padded(link.B), 0 * link.F).tolist() == [B.shape[1] for B in link.B]


def test_batch_axes_of_design_and_network_broadcast(link):
    noises, gains = np.array([0.5, 1, 2]), np.array([1, 3])
    B = padded(link.B)
    result = tr.mse(network(link, relay_noise=noises), B, gains[:, None, None, None] * link.F)
    expected = [[tr.mse(network(link, relay_noise=noise), B, gain * link.F) for noise in noises] for gain in gains]
    np.testing.assert_allclose(result, expected, rtol=1e-12)
    stack = tr.mse(network(link), np.stack([B, 2 * B]), link.F)
    np.testing.assert_allclose(stack[1], tr.mse(network(link), 2 * B, link.F), rtol=1e-12)


@pytest.mark.parametrize("receivers_given", [False, True])
def test_gradients_match_finite_differences(link, receivers_given):
    def score(H0, G1, relay_noise, destination_noise, *design):
        H, G = [H0, link.H[1]], [link.G[0], G1]
        return tr.mse(network(link, H=H, G=G, relay_noise=relay_noise, destination_noise=destination_noise), *design)

    values = [link.H[0], link.G[1], np.array(0.7), link.destination_noise, padded(link.B), link.F]
    values += [gaussian(link.rng, len(link.B), 3, 2)] * receivers_given
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(score, [torch.tensor(x, requires_grad=True) for x in values], fast_mode=True)


def test_bad_designs_are_named():
    link = Transmission(two_way=False)
    net, B = network(link, relay_noise=np.ones(3)), padded(link.B)
    with pytest.raises(ValueError, match=r"B must have shape .*\(\.\.\., 2, 3, 2\), got \(2, 2, 3\)"):
        tr.mse(net, B.mT, link.F)
    with pytest.raises(ValueError, match=r"F must have shape .*got \(5,\)"):
        tr.mse(net, B, link.F[0])
    with pytest.raises(ValueError, match="W must have shape"):
        tr.mse(net, B, link.F, B[0])
    with pytest.raises(ValueError, match=r"network \(3,\), B \(2,\)"):
        tr.mse(net, np.stack([B, B]), link.F)
    with pytest.raises(TypeError, match=r"network must be a torchrelay\.Network, got list"):
        tr.mse(link.H, B, link.F)
