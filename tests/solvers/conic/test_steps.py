"""Each convex step against its plain statement with complex variables, and the paper's two theorems."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchrelay as tr
from tests.solvers.conic.physics import Draw, WorstPair, gaussian, least, squares, terms, uneven, unit_problem
from torchrelay.model.objectives import OBJECTIVES
from torchrelay.model.problem import design_scales
from torchrelay.solvers.conic import scs_solver
from torchrelay.solvers.conic.cones import ConeForm
from torchrelay.solvers.conic.dual import DualForm
from torchrelay.solvers.conic.simplified import first_hop_step, relay_filters, weighted_relay, without_cancellation
from torchrelay.solvers.conic.steps import covariance_step, relay_step, source_step
from torchrelay.utils.tensors import energy

FORMS = [ConeForm(form, {}, 1) for form in ("socp", "sdp")] + [DualForm()]
nearest_forms = pytest.mark.parametrize("form", [FORMS[0], FORMS[2]], ids=["socp", "dual"])
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
both_ways = pytest.mark.parametrize("two_way", [False, True])
CASES = [(False, "max"), (True, "max"), (False, "sum"), (True, "sum"), (True, "pair")]
every_objective = pytest.mark.parametrize(("two_way", "objective"), CASES)


@pytest.fixture(autouse=True)
def a_new_objective(monkeypatch):
    monkeypatch.setitem(OBJECTIVES, "pair", WorstPair("pair"))


class Case:
    """A random design with its MMSE receivers, in unit form (`unit`) and in physical units (`B`, `F`, `W`)."""

    def __init__(self, two_way, objective="max", relay=4, weights=(1.0, 1.7, 0.8, 1.5)):
        arguments = uneven(two_way, relay)
        self.net, self.draw = tr.Network(**arguments), Draw(**arguments)
        self.weights = torch.tensor(weights, dtype=torch.float64)[: len(self.draw.up)]
        self.problem = unit_problem(self.net, self.weights, objective)
        start = tr.solve(self.net, tr.Alternating(start="random", max_iterations=0))
        self.scales = design_scales(self.net)
        self.unit = [x / scale for x, scale in zip((start.B, start.F, start.W), self.scales, strict=True)]
        self.B, self.F, self.W = self.draw.precoders(start.B), start.F[0].numpy(), self.draw.receivers(start.W)

    def value(self, errors):
        return max(terms(self.weights.numpy() * errors, self.problem.objective))

    def best_relay(self):
        F = cp.Variable(self.F.shape, complex=True)
        limit = self.draw.load(self.B, F) <= self.draw.relay_power
        return least(self.draw.errors(self.B, F, self.W), self.weights, self.problem.objective, [limit])

    def solve_relay(self, form):
        F, accurate, *_ = relay_step(form, self.problem, *self.unit)
        assert accurate.all()
        return (F * self.scales[1])[0].numpy()

    def free_precoders(self):
        B = [cp.Variable(Bj.shape, complex=True) for Bj in self.B]
        return B, [squares(Bj) <= power for Bj, power in zip(B, self.draw.source_power, strict=True)]


@pytest.mark.parametrize(
    ("two_way", "objective", "relay"), [*((*case, 4) for case in CASES), (False, "max", 11), (True, "max", 11)]
)
def test_relay_step_is_optimal_in_every_form(two_way, objective, relay):
    case = Case(two_way, objective, relay)
    best, found = case.best_relay(), [case.solve_relay(form) for form in FORMS]
    for F in found:
        assert case.value(case.draw.errors(case.B, F, case.W)) == pytest.approx(best, rel=1e-6)
        assert case.draw.load(case.B, F) <= case.draw.relay_power * (1 + 1e-9)
        np.testing.assert_allclose(F, found[0], atol=1e-5)


@every_objective
def test_source_step_is_optimal_in_every_form(two_way, objective):
    case = Case(two_way, objective)
    draw, (B, F, W), (variables, limits) = case.draw, case.unit, case.free_precoders()
    limits.append(draw.load(variables, case.F) <= draw.relay_power)
    best = least(draw.errors(variables, case.F, case.W), case.weights, objective, limits)
    A = W.mH @ case.problem.G @ F[:, None]
    found = [source_step(form, case.problem, B, A, energy(A) + energy(W), F)[0] for form in FORMS]
    for new in found:
        new = draw.precoders(new * case.scales[0])
        assert case.value(draw.errors(new, case.F, case.W)) == pytest.approx(best, rel=1e-6)
        assert draw.load(new, case.F) <= draw.relay_power * (1 + 1e-8)
        assert all(squares(Bj) <= power * (1 + 1e-12) for Bj, power in zip(new, draw.source_power, strict=True))
    torch.testing.assert_close(found[1:], 2 * found[:1], atol=1e-5, rtol=0)


@nearest_forms
def test_a_relay_step_with_many_minimizers_takes_the_nearest(form):
    case = Case(False, weights=(0.05, 1.0))
    case.unit[2], case.W = 4 * case.unit[2], [4 * Wk for Wk in case.W]  # Large receivers leave power to spare.
    draw, found = case.draw, case.solve_relay(form)
    assert case.value(draw.errors(case.B, found, case.W)) == pytest.approx(case.best_relay(), rel=1e-6)
    assert draw.load(case.B, found) < 0.99 * draw.relay_power

    F, seen = cp.Variable(found.shape, complex=True), case.W[1].conj().T @ draw.down[1]
    top = draw.errors(case.B, found, case.W)[1]
    optimal = [seen @ F == seen @ found, 0.05 * draw.errors(case.B, F, case.W)[0] <= top]
    nearest = least([draw.load(case.B, F - case.F)], [1], "sum", [*optimal, draw.load(case.B, F) <= draw.relay_power])
    assert draw.load(case.B, found - case.F) == pytest.approx(nearest, rel=1e-5)


@nearest_forms
def test_a_term_that_does_not_bind_leaves_its_receivers_nearest(form):
    case = Case(True, "pair", relay=8, weights=(0.02, 1.0, 0.03, 1.5))
    case.unit[2], case.W = 6 * case.unit[2], [6 * Wk for Wk in case.W]
    draw, found = case.draw, case.solve_relay(form)
    top = case.value(draw.errors(case.B, found, case.W))
    assert top == pytest.approx(case.best_relay(), rel=1e-6)
    assert draw.load(case.B, found) < 0.99 * draw.relay_power

    F = cp.Variable(found.shape, complex=True)
    seen = np.vstack([case.W[k].conj().T @ draw.down[k] for k in (1, 3)])
    errors = draw.errors(case.B, F, case.W)
    optimal = [seen @ F == seen @ found, 0.02 * errors[0] + 0.03 * errors[2] <= top]
    nearest = least([draw.load(case.B, F - case.F)], [1], "sum", [*optimal, draw.load(case.B, F) <= draw.relay_power])
    assert draw.load(case.B, found - case.F) == pytest.approx(nearest, rel=1e-5)


@pytest.mark.parametrize("form", FORMS[:2], ids=lambda form: form.name)
def test_clarabel_takes_over_when_scs_runs_out(form, monkeypatch):
    settings = scs_solver.scs_settings({"max_iters": 2})
    monkeypatch.setattr(scs_solver, "scs_settings", lambda _: settings)
    case = Case(True)
    errors = case.draw.errors(case.B, case.solve_relay(form), case.W)
    assert case.value(errors) == pytest.approx(case.best_relay(), rel=1e-6)


@pytest.mark.parametrize(("two_way", "objective"), [(False, "max"), (True, "max"), (True, "pair")])
@pytest.mark.parametrize("cancel", [False, True])
def test_first_hop_step_is_optimal(two_way, objective, cancel):
    case = Case(two_way, objective)
    draw, problem = case.draw, case.problem if cancel else without_cancellation(case.problem)

    def errors(B):
        for k, wanted in enumerate(draw.wanted):
            heard = [j for j in draw.nodes if j != k or not (two_way and cancel)]
            S = np.hstack([draw.up[j] @ case.B[j] for j in heard])
            D = np.linalg.solve(S @ S.conj().T + draw.relay_noise * np.eye(len(S)), draw.up[wanted] @ case.B[wanted])
            links = [D.conj().T @ draw.up[j] @ B[j] - (np.eye(draw.streams[j]) if j == wanted else 0) for j in heard]
            yield sum(map(squares, links)) + draw.relay_noise * squares(D)

    variables, limits = case.free_precoders()
    best, (D, _) = least(list(errors(variables)), case.weights, objective, limits), relay_filters(problem, case.unit[0])
    for form in FORMS[::2]:
        (B,), _ = first_hop_step(form, problem, D, case.unit[0])
        assert case.value(list(errors(draw.precoders(B * case.scales[0])))) == pytest.approx(best, rel=1e-6)


@every_objective
def test_covariance_step_is_optimal(two_way, objective):
    case = Case(two_way, objective)
    draw, Q = case.draw, cp.Variable(case.F.shape, hermitian=True)
    found = covariance_step(FORMS[0], case.problem, case.problem.G)[0][0].numpy() * draw.relay_power
    errors, bounds, constraints = [], [], [Q >> 0, cp.real(cp.trace(Q)) <= draw.relay_power]
    for Gk, noise, streams in zip(draw.down, draw.noise, draw.streams, strict=True):
        Y, eye = cp.Variable((len(Gk),) * 2, hermitian=True), np.eye(len(Gk))
        constraints.append(cp.bmat([[Y, eye], [eye, eye + Gk @ Q @ Gk.conj().T / noise]]) >> 0)
        bounds.append(cp.real(cp.trace(Y)) + streams - len(Gk))
        errors.append(np.trace(np.linalg.inv(eye + Gk @ found @ Gk.conj().T / noise)).real + streams - len(Gk))
    assert case.value(errors) == pytest.approx(least(bounds, case.weights, objective, constraints), abs=1e-6)
    assert np.linalg.eigvalsh(found).min() > -1e-7
    assert np.trace(found).real < draw.relay_power * (1 + 1e-8)


@both_ways
def test_closed_form_relay_minimizes_the_weighted_sum_with_a_free_receiver_gain(two_way):
    case = Case(two_way, "sum")
    draw, F = case.draw, cp.Variable(case.F.shape, complex=True)

    def errors(F):
        # With the gain moved from W into F, the receivers' noise grows with the relay's load.
        noises = [noise * squares(Wk) for noise, Wk in zip(draw.noise, case.W, strict=True)]
        pairs = zip(draw.errors(case.B, F, case.W), noises, strict=True)
        return [error - noise + noise / draw.relay_power * draw.load(case.B, F) for error, noise in pairs]

    found = weighted_relay(case.problem, case.unit[0], case.unit[2], case.problem.weights) * case.scales[1]
    assert case.value(errors(found[0].numpy())) == pytest.approx(least(errors(F), case.weights, "sum", []), rel=1e-6)


def test_theorem_1_gives_the_one_way_relay_step():
    case = Case(False)
    draw, F, t = case.draw, cp.Variable(case.F.shape, complex=True), cp.Variable()
    rows = [float(w) * error <= t for w, error in zip(case.weights, draw.errors(case.B, F, case.W), strict=True)]
    limit = draw.load(case.B, F) <= draw.relay_power
    cp.Problem(cp.Minimize(t), [*rows, limit]).solve(cp.CLARABEL)

    shares = [float(w) * row.dual_value.item() for w, row in zip(case.weights, rows, strict=True)]
    V, S = (
        [G.conj().T @ W for G, W in zip(draw.down, case.W, strict=True)],
        np.hstack(list(map(np.dot, draw.up, case.B))),
    )
    weighted = np.hstack(list(map(np.multiply, shares, V)))
    T = np.linalg.solve(weighted @ np.hstack(V).conj().T + limit.dual_value.item() * np.eye(4), weighted)
    D = np.linalg.solve(S @ S.conj().T + draw.relay_noise * np.eye(4), S)
    np.testing.assert_allclose(case.solve_relay(FORMS[0]), T @ D.conj().T, atol=1e-4)  # The duals' accuracy.


@pytest.mark.parametrize("pairs", [1, 3])
def test_theorem_2_holds_only_for_one_pair(pairs):
    H, G, B, T = gaussian(0, pairs, 6, 2), gaussian(1, pairs, 2, 6), gaussian(2, pairs, 2, 2), gaussian(3, pairs, 6, 2)
    S, eye = H @ B, torch.eye(2)
    Psi = (S @ S.mH).sum(0) + torch.eye(6)
    D = torch.linalg.solve(Psi, S)
    first = torch.linalg.inv(eye + S.mH @ torch.linalg.solve(Psi - S @ S.mH, S))
    second = torch.linalg.inv(torch.linalg.inv(S.mH @ D) + (G @ T).mH @ G @ T)
    decomposed = (first + second).diagonal(dim1=1, dim2=2).real.sum(1)
    true = tr.mse(tr.Network(H, G, source_power=1, relay_power=1), B, (T @ D.mH).sum(0))
    if pairs == 1:
        torch.testing.assert_close(decomposed, true)
    else:
        assert (true > 1.1 * decomposed).all()
