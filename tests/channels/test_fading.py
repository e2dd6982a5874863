import cmath
import math
from functools import partial

import numpy as np
import pytest
import scipy.stats
import torch

import torchrelay as tr
from torchrelay.channels import estimate

SIZES = {"pairs": 2, "source_antennas": 2, "relay_antennas": 5, "destination_antennas": 3}
MODELS = [
    partial(tr.rayleigh, **SIZES),
    partial(tr.kronecker, **SIZES, source_correlation=0.3, relay_correlation=0.8, destination_correlation=-0.5),
    partial(tr.rician, **SIZES, k_factor=4),
]
rayleigh = partial(tr.rayleigh, **SIZES, dtype=torch.complex128)
each_model = pytest.mark.parametrize("model", MODELS, ids=["rayleigh", "kronecker", "rician"])


def equal(first, second):
    return all(torch.equal(x, y) for x, y in zip(first, second, strict=True))


def entries(*channels):
    return np.hstack([x.flatten(1).numpy() for x in channels])


def covariance(samples):
    return samples.T @ samples.conj() / len(samples)


def philox(counter, key):
    """One block of Philox-4x64-10 (Salmon, Moraes, Dror and Shaw, 2011)."""
    x, key = [counter, 0, 0, 0], list(key)
    for _ in range(10):
        (high0, low0), (high1, low1) = (
            divmod(0xD2E7470EE14C6C93 * x[0], 2**64),
            divmod(0xCA5A826395121157 * x[2], 2**64),
        )
        x = [high1 ^ x[1] ^ key[0], low1, high0 ^ x[3] ^ key[1], low0]
        key = [(key[0] + 0x9E3779B97F4A7C15) % 2**64, (key[1] + 0xBB67AE8584CAA73B) % 2**64]
    return x


def test_a_seed_keeps_its_meaning():
    seed, draw, user = 7, 10**12, 1
    for hop, channel in enumerate(rayleigh(1, seed=seed, first=draw)):
        matrix = channel[0, user]
        blocks = math.ceil(matrix.numel() / 4)
        words = [word for n in range(blocks) for word in philox(draw * blocks + n + 1, (seed, hop + user * 2**32))]
        for value, word in zip(matrix.flatten().tolist(), words, strict=False):
            high, low = divmod(word, 2**24)
            expected = cmath.rect(math.sqrt(-math.log((high + 0.5) / 2**40) / matrix.shape[1]), math.tau * low / 2**24)
            assert value == pytest.approx(expected, rel=1e-13)


def test_rayleigh_entries_are_independent_circular_gaussians_with_the_papers_variances():
    H, G = rayleigh(20_000)
    samples = entries(H * 2**0.5, G * 5**0.5)
    limit = 5 / len(samples) ** 0.5
    assert abs(covariance(samples) - np.eye(50)).max() < limit
    assert abs(samples.T @ samples / len(samples)).max() < limit
    assert abs(samples[1:].T @ samples[:-1].conj() / len(samples)).max() < limit
    assert scipy.stats.kstest(samples.real.ravel()[:100_000] * 2**0.5, "norm").pvalue > 1e-3


@each_model
def test_a_realization_depends_only_on_the_seed_and_its_index(model):
    model = partial(model, dtype=torch.complex128, seed=3)
    whole = model(14_000)
    for first, count in ((0, 1), (5, 7), (13_100, 20), (9, 0)):
        assert equal(model(count, first=first), [x[first : first + count] for x in whole])
    assert not np.isin(entries(*model(3, seed=4)), entries(*whole)[:100]).any()


@each_model
def test_precision_and_device_only_round_and_move(model, device):
    double = model(5, dtype=torch.complex128)
    assert equal(model(5, device=device), [x.to(device, torch.complex64) for x in double])
    torch.set_default_dtype(torch.float64)
    try:
        assert equal(model(5), double)
    finally:
        torch.set_default_dtype(torch.float32)
    with torch.device("meta"):
        assert model(5)[0].is_meta
        assert equal(model(5, dtype=torch.complex128, device="cpu"), double)


@each_model
def test_global_random_state_is_left_alone(model):
    before = torch.get_rng_state(), np.random.get_state()
    estimate(*model(3), error_db=-10, seed=0)
    assert torch.equal(torch.get_rng_state(), before[0])
    np.testing.assert_equal(np.random.get_state(), before[1])


@each_model
def test_uneven_users_with_path_loss(model):
    H, G = model(10_000, source_antennas=[1, 4], source_loss_db=[0, 140], destination_loss_db=-10)
    assert [x.shape[1:] for x in H + G] == [(5, 1), (5, 4), (3, 5), (3, 5)]
    powers = [x.abs().square().mean().item() for x in H + G]
    np.testing.assert_allclose(powers, [1, 1e-14 / 4, 2, 2], rtol=0.03)


def test_a_pair_keeps_its_channels_when_others_join():
    H, G = rayleigh(4, pairs=3, destination_antennas=np.array([3, 3, 1]))
    assert equal(rayleigh(4), [torch.stack(H[:2], 1), torch.stack(G[:2], 1)])


def test_kronecker_covariance():
    source = np.array([[1, 0.6j], [-0.6j, 1]])
    steering = np.exp(1j * np.arange(5))
    relay = 0.7 * np.outer(steering, steering.conj()) + 0.3 * np.eye(5)
    destination = np.array([[1, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 1]])
    H, G = tr.kronecker(
        20_000, **SIZES, source_correlation=source, relay_correlation=relay, destination_correlation=0.5
    )
    limit = 5 / 20_000**0.5
    assert abs(2 * covariance(entries(H)) - np.kron(np.eye(2), np.kron(relay, source))).max() < limit
    assert abs(5 * covariance(entries(G)) - np.kron(np.eye(2), np.kron(destination, relay))).max() < limit


def test_the_models_limiting_cases():
    keywords = SIZES | {"dtype": torch.complex128}
    assert equal(tr.kronecker(4, **keywords), rayleigh(4))
    assert equal(tr.rician(4, **keywords, k_factor=0), rayleigh(4))
    for channel in (*tr.kronecker(4, **keywords, relay_correlation=1), *tr.rician(4, **keywords, k_factor=1e40)):
        assert (torch.linalg.matrix_rank(channel, rtol=1e-12) == 1).all()


def test_rician_amplitudes_follow_the_rice_distribution():
    k = 4
    H, G = tr.rician(10_000, **SIZES, k_factor=k)
    rice = scipy.stats.rice((2 * k) ** 0.5, scale=(2 * (k + 1)) ** -0.5)
    for entry in (H[:, 1, 3, 1] * 2**0.5, G[:, 0, 2, 4] * 5**0.5):
        assert scipy.stats.kstest(entry.abs().numpy(), rice.cdf).pvalue > 1e-3


def test_estimation_error_follows_each_users_power_and_is_independent_of_the_channel():
    H, G = rayleigh(10_000, source_loss_db=[0, 140], dtype=torch.complex64)
    relative = [
        (noisy - exact) / exact.abs().square().mean((-2, -1), keepdim=True).sqrt() / 0.1
        for noisy, exact in zip(estimate(H, G, error_db=-20, seed=0), (H, G), strict=True)
    ]
    assert relative[0].dtype == torch.complex64
    samples = entries(*relative, rayleigh(10_000)[0] * 2**0.5, G * 5**0.5)
    assert abs(covariance(samples) - np.eye(100)).max() < 5 / 10_000**0.5


def test_estimates_agree_across_chunks_lists_and_arrays(device):
    H, G = rayleigh(6, device=device)
    noisy = partial(estimate, error_db=-10, seed=2)
    whole = noisy(H, G)
    assert equal(noisy(H[4:], G[4:], first=4), [x[4:] for x in whole])
    assert equal(noisy(H[4], G[4], first=4), [x[4] for x in whole])
    assert equal([torch.stack(x, 1) for x in noisy(H.unbind(1), G.unbind(1))], whole)
    assert equal(estimate(H, G, error_db=-math.inf, seed=0), (H, G))
    assert noisy(H[:0], G[:0])[0].shape == H[:0].shape
    assert noisy(np.ones((2, 5, 2), int), G)[0].dtype == torch.complex128


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [
        (tr.rayleigh, "realizations", -1),
        (tr.rayleigh, "realizations", 10**12),
        (tr.rayleigh, "pairs", 10**9),
        (tr.rayleigh, "relay_antennas", 2.5),
        (tr.rayleigh, "source_antennas", [2, 2, 2]),
        (tr.rayleigh, "destination_antennas", [2, 0]),
        (tr.rayleigh, "source_loss_db", math.nan),
        (tr.rayleigh, "destination_loss_db", "high"),
        (tr.rayleigh, "seed", -1),
        (tr.rayleigh, "first", 0.5),
        (tr.rayleigh, "dtype", torch.float32),
        (tr.kronecker, "relay_correlation", 1.5),
        (tr.kronecker, "relay_correlation", np.eye(4)),
        (tr.kronecker, "source_correlation", [[1, 0.5], [0, 1]]),
        (tr.kronecker, "source_correlation", [[1, 2], [2, 1]]),
        (tr.kronecker, "destination_correlation", 2 * np.eye(3)),
        (tr.rician, "k_factor", -3),
    ],
)
def test_bad_arguments_are_named(model, name, value):
    with pytest.raises((ValueError, TypeError), match=f"{name} must .* got"):
        model(**{"realizations": 1} | SIZES | {name: value})


@pytest.mark.parametrize("bad", [{"error_db": math.nan}, {"error_db": [1, 2]}, {"H": np.eye(2)}, {"G": []}])
def test_bad_estimate_arguments_are_named(bad):
    H, G = rayleigh(1)
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must .* got"):
        estimate(**{"H": H, "G": G, "error_db": -10, "seed": 0} | bad)


@each_model
def test_without_normalizing_an_entry_has_its_path_gain(model):
    H, G = model(4000, normalize=False, destination_loss_db=[0, 98])
    gains = torch.cat([x.abs().square().mean((0, 2, 3)) for x in (H, G)])
    np.testing.assert_allclose(gains, [1, 1, 1, 10**-9.8], rtol=0.04)
    torch.testing.assert_close(H, model(4000)[0] * math.sqrt(2))
    with pytest.raises(TypeError, match="normalize must be True or False"):
        model(1, normalize="no")
