"""A new objective is one class, and every built-in solver then takes it."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchrelay as tr
from tests.solvers.conic.physics import WorstPair
from torchrelay.model.objectives import OBJECTIVES

WEIGHTS = np.array([1.0, 0.6, 0.5, 1.2])
SOURCE_POWER, RELAY_POWER = 3, 10
H, G = (
    x[0]
    for x in tr.rayleigh(
        1, pairs=2, source_antennas=1, relay_antennas=3, destination_antennas=1, seed=1, dtype=torch.complex128
    )
)
NETWORK = tr.Network(H, G, source_power=SOURCE_POWER, relay_power=RELAY_POWER, two_way=True)
LINKS = np.concatenate([H[..., 0], G[:, 0]])


@pytest.fixture(autouse=True)
def a_new_objective(monkeypatch):
    monkeypatch.setitem(OBJECTIVES, "pair", WorstPair("pair"))


def pair_errors(b, F):
    """Each pair's weighted sum of `1 / (1 + SINR)`, for the gains `b` of the four one-antenna nodes."""
    powers = abs(LINKS @ F @ LINKS.T * b) ** 2 * (1 - np.eye(4))
    total = powers.sum(1) + (abs(LINKS @ F) ** 2).sum(1) + 1
    errors = WEIGHTS * (1 - powers[range(4), [2, 3, 0, 1]] / total)
    return errors[:2] + errors[2:]


def design(solution):
    return solution.B.numpy().ravel(), solution.F.numpy()


def local_optimum(solution):
    """The least worst pair's error that SciPy reaches from `solution`."""

    def room(x):
        b, F = x[1:5], (x[5:14] + 1j * x[14:]).reshape(3, 3)
        load = (abs(F @ LINKS.T * b) ** 2).sum() + (abs(F) ** 2).sum()
        return [*(x[0] - pair_errors(b, F)), *(SOURCE_POWER - b**2), RELAY_POWER - load]

    b, F = design(solution)
    start = [pair_errors(b, F).max(), *abs(b), *F.real.ravel(), *F.imag.ravel()]
    options = {"ftol": 1e-10, "maxiter": 500}
    end = minimize(lambda x: x[0], start, method="SLSQP", constraints={"type": "ineq", "fun": room}, options=options)
    assert min(room(end.x)) > -1e-6
    return end.fun


@pytest.mark.parametrize(
    ("solver", "excess"),
    [
        (tr.ProjectedGradient(tolerance=1e-6), 1e-3),
        (tr.Alternating(tolerance=1e-6), 1e-3),
        (tr.Simplified(), 1e-2),  # It solves for the relay only once.
    ],
    ids=["gradient", "alternating", "simplified"],
)
def test_a_new_objective_is_minimized(solver, excess):
    solution = tr.solve(NETWORK, solver, objective="pair", weights=WEIGHTS)
    value = pair_errors(*design(solution)).max()
    assert solution.history[-1].item() == pytest.approx(value, rel=1e-6)
    assert value < (1 + excess) * local_optimum(solution)
    for other in ("max", "sum"):
        assert pair_errors(*design(tr.solve(NETWORK, solver, objective=other, weights=WEIGHTS))).max() > 1.02 * value


@pytest.mark.parametrize("solver", [tr.Naive(), tr.Simplified("covariance")], ids=["naive", "printed"])
def test_the_baselines_report_a_new_objective(solver):
    solution = tr.solve(NETWORK, solver, objective="pair", weights=WEIGHTS)
    assert solution.history[-1].item() == pytest.approx(pair_errors(*design(solution)).max())


def test_a_users_solver_gets_only_the_objectives_that_it_lists():
    class Mine(tr.Solver):
        def design(self, problem):
            assert problem.objective == "pair" and problem.term_count == 2
            return tr.Naive().design(problem)

    with pytest.raises(ValueError, match="objective for Mine must be one of 'max', 'sum', got 'pair'"):
        tr.solve(NETWORK, Mine(), objective="pair")
    Mine.objectives = ("pair",)
    assert tr.solve(NETWORK, Mine(), objective="pair").converged
