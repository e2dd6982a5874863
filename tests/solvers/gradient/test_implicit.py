"""The implicit mode at a high SNR, where the optimum is flat in some directions and very steep in others."""

import pytest

import torchrelay as tr
from benchmarks.gradient_modes import Probe, relative_errors


def against_differences(probe, loss):
    sol, found, passed = probe.slopes(loss)
    return relative_errors(found, probe.of_the_optimum(sol)[loss]), passed


@pytest.mark.parametrize(("two_way", "relay"), [(False, 4), (True, 8)])
@pytest.mark.parametrize("objective", ["max", "sum"])
def test_a_value_loss_has_its_gradient_at_60_db(two_way, relay, objective):
    errors, passed = against_differences(
        Probe((2, 2, relay, 2), 60, 4, 2, two_way=two_way, objective=objective), "value"
    )
    assert passed.all() and errors.median() < 0.02


@pytest.mark.parametrize("two_way", [False, True])
def test_a_design_loss_has_its_gradient_at_40_db(two_way):
    errors, passed = against_differences(Probe((2, 2, 4, 2), 40, 12, 2, two_way=two_way), "design")
    assert passed.sum() > 9 and (errors[passed] < 0.05).all()


def test_a_short_polish_serves_the_value_and_not_the_design():
    probe, short = Probe((3, 3, 9, 3), 40, 4, 3), tr.ProjectedGradient(max_iterations=60)
    (_, found, passed), (_, expected, _) = probe.slopes("value", short), probe.slopes("value")
    assert passed.all() and (found - expected).norm() < 0.01 * expected.norm()
    assert not probe.slopes("design", short)[2].any()
