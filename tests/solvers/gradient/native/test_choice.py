"""Which kernel serves which call."""

import warnings

import pytest

import torchrelay as tr
from tests.solvers.gradient.networks import arguments, network, unit_problem
from torchrelay.solvers.gradient.native import builds, kernel


def sized(draws, pairs, antennas):
    sizes = {"source_antennas": antennas, "relay_antennas": pairs * antennas, "destination_antennas": antennas}
    return tr.Network(*tr.rayleigh(draws, pairs=pairs, **sizes), source_power=1, relay_power=1)


@pytest.mark.parametrize(
    ("draws", "pairs", "antennas", "name"),
    [(1, 3, 3, "native"), (1, 30, 2, "native"), (64, 30, 2, "native"), (16, 30, 4, "torch")],
)
def test_small_matrices_go_native_in_any_batch(draws, pairs, antennas, name):
    problem = unit_problem(sized(draws, pairs, antennas))
    assert tr.ProjectedGradient().kernel_name(problem).startswith(name)
    assert tr.ProjectedGradient(kernel="torch").kernel_name(problem) == "torch"
    assert tr.ProjectedGradient(kernel="native").kernel_name(problem).startswith("native")


def test_native_says_why_it_cannot_serve():
    native, given = tr.ProjectedGradient(kernel="native"), arguments("one_way")
    with pytest.raises(ValueError, match="kernel='native' is for small matrices"):
        tr.solve(sized(1, 60, 4), native)
    given["H"].requires_grad_()
    with pytest.raises(ValueError, match="kernel='native' does not have the iteration of backward='unroll'"):
        tr.solve(tr.Network(**given), tr.ProjectedGradient(20, kernel="native"), backward="unroll")
    assert tr.solve(tr.Network(**given), native, backward="unroll").mse.requires_grad


def test_without_the_kernel_torch_runs_and_the_user_is_told_once(monkeypatch):
    monkeypatch.setattr(kernel, "variants", tuple)
    monkeypatch.setattr(builds, "MISSING", "the cause")
    builds.warn_of_missing_kernel.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tr.solve(network("one_way"), tr.ProjectedGradient(kernel="torch"))
        assert not caught
        assert all(tr.solve(network("one_way")).converged.all() for _ in range(2))
    assert ["the cause" in str(warning.message) for warning in caught] == [True]
    with pytest.raises(ValueError, match="kernel='native' is missing"):
        tr.solve(network("one_way"), tr.ProjectedGradient(kernel="native"))
