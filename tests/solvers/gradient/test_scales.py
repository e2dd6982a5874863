"""No result depends on the size of an objective, or on where a start lies."""

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("kernel", ["native", "torch"])
@pytest.mark.parametrize("snr_db", [-46, -50, -60, -100])
@pytest.mark.parametrize("limits", [{}, {"relay_antenna_power": 1}], ids=["factored", "general"])
def test_one_stream_meets_its_closed_form_at_a_very_low_snr(limits, snr_db, kernel, dtype):
    H, G = tr.rayleigh(4, pairs=1, source_antennas=4, relay_antennas=4, destination_antennas=4, dtype=torch.complex128)
    power = tr.from_db(snr_db / 2)
    net = tr.Network(H, G, source_power=power, relay_power=power, streams=1, **limits)
    found = tr.solve(net.to(dtype), tr.ProjectedGradient(kernel=kernel, restarts=1))
    up, down = (power * torch.linalg.svdvals(hop)[:, 0, 0] ** 2 for hop in (H, G))
    assert found.converged.all()
    assert_close(1 / tr.mse(net, found.B, found.F)[:, 0] - 1, up * down / (1 + up + down), rtol=5e-3, atol=0)


def rayleigh(draws, power, dtype=torch.complex128, **keywords):
    H, G = tr.rayleigh(draws, pairs=3, source_antennas=2, relay_antennas=6, destination_antennas=2, dtype=dtype)
    return tr.Network(H, G, source_power=power, relay_power=10 * power, **keywords)


def each_error(E):
    return E.diagonal(dim1=-2, dim2=-1).real.sum(-1)


@pytest.mark.parametrize("objective", ["max", "sum", "min_rate"])
@pytest.mark.parametrize("silence", ["weight", "user", "stream", "relay"])
def test_what_is_silent_at_the_start_speaks_at_the_end(silence, objective):
    net = rayleigh(6, 10)
    init = tr.solve(net, weights=[1, 1, float(silence != "weight")])
    B, F = init.B.clone(), init.F * (silence != "relay")
    B[:, 2, :, {"user": slice(2), "stream": slice(1)}.get(silence, slice(0))] = 0
    warm, cold = (tr.solve(net, objective=objective, init=start) for start in ((B, F), None))
    assert warm.converged.all() and (warm.history[:, -1] - cold.history[:, -1] < 0.1 * cold.history[:, -1].abs()).all()
    assert_close(warm.history[:, -1].mean(), cold.history[:, -1].mean(), rtol=0.03, atol=0)


def test_unrolled_steps_that_keep_a_user_silent_have_not_converged():
    net = rayleigh(2, 10)
    found = tr.solve(net, tr.ProjectedGradient(150), init=tr.solve(net, weights=[1, 1, 0]), backward="unroll")
    assert not (found.converged & (found.worst_nmse > 0.9)).any()


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("streams", [1, 2])
def test_an_optimum_of_zero_is_ordinary(streams, dtype):
    net = rayleigh(8, 10, dtype, streams=streams)
    found = tr.solve(net, tr.ProjectedGradient(restarts=1), objective=lambda E: (each_error(E) - 1).square().sum(1))
    assert found.converged.all()
    assert_close(found.mse, torch.ones_like(found.mse), rtol=0, atol=1e-3)


@pytest.mark.parametrize("power", [1e-3, 1e4])
def test_the_worst_error_as_a_function_is_the_built_in_objective(power):
    net, solver = rayleigh(8, power), tr.ProjectedGradient(restarts=0)
    own, built_in = tr.solve(net, solver, objective=each_error), tr.solve(net)
    assert own.converged.all()
    odds = [(each.worst_nmse / (1 - each.worst_nmse)).log() for each in (own, built_in)]
    assert (odds[0] - odds[1]).mean() < 0.02


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_unit_of_a_function_changes_no_design(factor):
    net, solver = rayleigh(3, 10), tr.ProjectedGradient(restarts=0)
    plain, scaled = (tr.solve(net, solver, objective=lambda E, a=a: a * each_error(E)) for a in (1, factor))
    assert_close(scaled.worst_nmse, plain.worst_nmse, rtol=2e-3, atol=0)
