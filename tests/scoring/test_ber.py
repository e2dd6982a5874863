import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchrelay as tr
from tests.transmission import Transmission, padded

each_detector = pytest.mark.parametrize("detector", ["ml", "mmse"])
each_direction = pytest.mark.parametrize("two_way", [False, True])


def channels(draws, pairs=2, antennas=2, relay=4, **keywords):
    return tr.rayleigh(
        draws, pairs=pairs, source_antennas=antennas, relay_antennas=relay, destination_antennas=antennas, **keywords
    )


def naive(H, G, **keywords):
    network = tr.Network(H, G, **{"source_power": 10, "relay_power": 100} | keywords)
    return network, tr.solve(network, tr.Naive())


def assert_rate(counts, expected, deviations=4.5):
    """Within sampling error, for bits that err about independently."""
    errors, bits = counts.errors.cpu().numpy(), counts.bits.cpu().numpy()
    assert (abs(errors - expected * bits) <= deviations * np.sqrt(expected * (1 - expected) * bits) + 1).all()


@each_detector
@each_direction
def test_qpsk_with_one_antenna_matches_the_closed_form(two_way, detector, device):
    H, G = channels(4, 1, 1, 1, device=device)
    network, solution = naive(H, G, relay_noise=2, destination_noise=0.5, two_way=two_way)
    counts = tr.ber(network, solution, symbols=30_000, detector=detector)
    assert (counts.bits == 60_000).all()
    assert_rate(counts, norm.sf((1 / solution.mse.cpu() - 1).sqrt()))


@each_detector
@pytest.mark.parametrize("modulation", ["16qam", "64qam"])
def test_qam_with_one_antenna_matches_the_closed_form(modulation, detector):
    one = np.ones((1, 1, 1))
    network, solution = naive(one, 1j * one, source_power=[[10], [100]], relay_power=[20, 200])
    snr = 1 / solution.mse.numpy() - 1
    if modulation == "16qam":
        weights, step = {1: 3 / 4, 3: 2 / 4, 5: -1 / 4}, (snr / 5) ** 0.5
    else:
        weights, step = {1: 7 / 12, 3: 6 / 12, 5: -1 / 12, 9: 1 / 12, 13: -1 / 12}, (snr / 21) ** 0.5
    expected = sum(weight * norm.sf(distance * step) for distance, weight in weights.items())
    assert_rate(tr.ber(network, solution, symbols=30_000, modulation=modulation, detector=detector), expected)


@each_direction
def test_uneven_interfering_users_match_a_plain_simulation(two_way):
    link, uses = Transmission(two_way), 40_000
    alphabet = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 2**0.5
    sent = [link.rng.choice(alphabet, (B.shape[1], uses)) for B in link.B]
    expected = []
    for k, y in enumerate(link.send(sent)):
        j = link.partner[k]
        A, s = link.down[k] @ link.F @ link.up[j] @ link.B[j], sent[j]
        whiten = np.linalg.inv(np.linalg.cholesky(np.cov(y - A @ s)))
        candidates = np.array(list(itertools.product(alphabet, repeat=len(s)))).T
        distances = (abs((whiten @ y)[..., None] - (whiten @ A @ candidates)[:, None]) ** 2).sum(0)
        wrong = candidates[:, distances.argmin(-1)] - s
        expected.append(np.mean([wrong.real != 0, wrong.imag != 0]))

    network, solution = naive(link.H, link.G, **link.network_keywords())
    counts = tr.ber(network, replace(solution, B=torch.tensor(padded(link.B)), F=torch.tensor(link.F)), symbols=uses)
    assert counts.bits.tolist() == [2 * uses * B.shape[1] for B in link.B]
    # Both sides are sampled.
    assert_rate(counts, np.array(expected), deviations=4.5 * 2**0.5)


@each_detector
def test_receivers_know_the_network_that_is_scored(detector):
    _, solution = naive(*channels(3, 1, 1, 1, seed=1), two_way=True)
    truth, _ = naive(*channels(3, 1, 1, 1), relay_noise=0.3, two_way=True)
    expected = norm.sf((1 / tr.mse(truth, solution.B, solution.F) - 1).sqrt())
    assert_rate(tr.ber(truth, solution, symbols=20_000, detector=detector), expected)


@each_detector
@pytest.mark.parametrize("symbols", [50, 5000])
def test_chunks_count_what_one_run_does(symbols, detector):
    network, solution = naive(*channels(12), two_way=True)
    state = torch.get_rng_state()

    def errors(draws, **keywords):
        return tr.ber(network[draws], solution[draws], symbols=symbols, detector=detector, **keywords).errors

    whole = errors(slice(None))
    assert torch.equal(torch.cat([errors(slice(5)), errors(slice(5, None), first=5)]), whole)
    assert torch.equal(errors(7, first=7), whole[7])
    assert not torch.equal(errors(7, first=7, seed=1), whole[7])
    assert torch.equal(torch.get_rng_state(), state)


def test_draws_and_parts_of_a_draw_have_their_own_noise():
    one = np.ones((300, 1, 1, 1))
    network, solution = naive(one, one, source_power=1)
    short, long = (tr.ber(network, solution, symbols=symbols).errors.flatten().double() for symbols in (4096, 8192))
    rate = norm.sf((1 / solution.mse[0].item() - 1) ** 0.5)
    assert long.var().item() == pytest.approx(16384 * rate * (1 - rate), rel=0.3)
    assert torch.corrcoef(torch.stack([short, long - short]))[0, 1].abs() < 0.25


def test_physical_units_and_precision_change_no_decision():
    H, G = channels(5)
    expected = tr.ber(*naive(H.cdouble(), G.cdouble()), symbols=200).errors
    physical = naive(1e-7 * H, 1e-7 * G, relay_noise=1e-14, destination_noise=1e-14)
    with torch.device("meta"):
        assert torch.equal(tr.ber(*physical, symbols=200).errors, expected)


def test_batch_axes_broadcast_and_may_be_empty():
    H, G = channels(3)
    network, _ = naive(H, G)
    sweep, solution = naive(H, G, source_power=torch.tensor([1.0, 10]).view(2, 1, 1))
    counts = tr.ber(network, solution, symbols=100)
    assert torch.equal(counts.errors[1], tr.ber(sweep[1], solution[1], symbols=100, first=3).errors)
    assert tr.ber(sweep[:, :0], solution[:, :0], symbols=10).bits.shape == (2, 0, 2)


@each_detector
@pytest.mark.filterwarnings("ignore:.*a blocked user")
def test_a_dead_user_errs_half_the_time_and_a_clean_link_never(detector):
    H, G = channels(1, relay=6, antennas=2, dtype=torch.complex128)
    H[:, 0] = 0
    network, solution = naive(H, G, source_power=1e12, relay_power=1e12)
    assert_rate(tr.ber(network, solution, symbols=2000, detector=detector), np.array([0.5, 0]))


def test_invalid_draws_send_no_bits_and_change_no_other():
    H, G = channels(3)
    network, solution = naive(H, G)
    clean = tr.ber(network, solution, symbols=100)
    H = H.clone()
    H[1, 0, 0, 0] = torch.nan
    with pytest.warns(RuntimeWarning):
        broken, unsolved = naive(H, G)
    with pytest.warns(RuntimeWarning, match="1 of 3 draws"):
        cases = [tr.ber(broken, solution, symbols=100)]
    cases += [tr.ber(scored, unsolved, symbols=100) for scored in (broken, network)]
    kept = torch.tensor([[1], [0], [1]])
    for counts in cases:
        assert torch.equal(counts.errors, clean.errors * kept)
        assert torch.equal(counts.bits, clean.bits * kept)


def test_a_large_search_is_refused_with_a_pointer_to_mmse():
    network, solution = naive(*channels(1, antennas=3))
    with pytest.raises(ValueError, match=r"64\^3.*65536.*detector='mmse'"):
        tr.ber(network, solution, symbols=1, modulation="64qam")
    assert (tr.ber(network, solution, symbols=1, modulation="64qam", detector="mmse").bits == 18).all()


@pytest.mark.parametrize(
    "bad", [{"symbols": 0}, {"symbols": 1e3}, {"modulation": "bpsk"}, {"detector": "zf"}, {"seed": -1}, {"solution": 1}]
)
def test_bad_arguments_are_named(bad):
    network, solution = naive(*channels(1))
    with pytest.raises((ValueError, TypeError), match=f"{next(iter(bad))} must .* got"):
        tr.ber(**{"network": network, "solution": solution, "symbols": 1} | bad)
