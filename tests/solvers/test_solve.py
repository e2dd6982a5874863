from contextlib import nullcontext
from dataclasses import dataclass, field, fields

import numpy as np
import pytest
import torch

import torchrelay as tr
from tests.solvers.gradient.networks import arguments
from tests.transmission import Transmission, padded
from torchrelay.solvers import solve
from torchrelay.solvers.base import is_built_in

pytestmark = pytest.mark.filterwarnings("error")


@dataclass(frozen=True)
class KeepStart(tr.Solver):
    """A user's own solver: the start if there is one, else matrices of ones scaled into the limits."""

    problems: list = field(default_factory=list)

    def design(self, problem):
        self.problems.append(problem)
        draws, nodes, relay, antennas = problem.H.shape
        B = problem.H.new_ones(draws, nodes, antennas, max(problem.topology.streams))
        return tr.Result(*(problem.init or problem.feasible(B, problem.H.new_ones(draws, relay, relay))))


@dataclass(frozen=True)
class Reporting(tr.Solver):
    """Fills in every optional field, with a history as long as its batch."""

    def design(self, problem):
        naive, steps = tr.Naive().design(problem), len(problem)
        mse = problem.mse(naive.B, naive.F)
        return tr.Result(
            naive.B,
            naive.F,
            status=torch.full((steps,), tr.Status.MAX_ITERATIONS),
            iterations=torch.full((steps,), steps),
            history=problem.value(mse)[:, None] + torch.arange(steps, -1, -1),
            predicted_mse=mse / 2,
        )


def channels(draws=5, **keywords):
    sizes = {"pairs": 2, "source_antennas": 2, "relay_antennas": 4, "destination_antennas": 3}
    return tr.rayleigh(draws, **sizes | {"dtype": torch.complex128} | keywords)


def network(H, G, **keywords):
    return tr.Network(H, G, **{"source_power": 10, "relay_power": 100} | keywords)


def assert_same(first, second):
    for name in (item.name for item in fields(first)):
        torch.testing.assert_close(getattr(first, name), getattr(second, name), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("batch", [(), (0,), (3,), (2, 0), (2, 3)])
@pytest.mark.parametrize(("two_way", "nodes", "tx"), [(False, 2, 2), (True, 4, 3)])
def test_shapes_and_types(batch, dtype, two_way, nodes, tx, device):
    H, G = (x.view(batch + x.shape[1:]) for x in channels(int(np.prod(batch)), dtype=dtype, device=device))
    solver = KeepStart()
    solution = tr.solve(network(H, G, two_way=two_way), solver)
    expected = {
        dtype: {"B": (nodes, tx, 2), "F": (4, 4), "W": (nodes, 3, 2)},
        dtype.to_real(): {"mse": (nodes,), "nmse": (nodes,), "worst_nmse": (), "history": (1,)},
        torch.int64: {"status": (), "iterations": ()},
        torch.bool: {"converged": (), "gradient_reliable": ()},
    }
    for kind, shapes in expected.items():
        for name, shape in shapes.items():
            x = getattr(solution, name)
            assert (x.shape, x.dtype, x.device) == (batch + shape, kind, H.device), name
    assert all(len(problem) for problem in solver.problems)


def test_the_default_solver_is_projected_gradient(monkeypatch):
    used = []
    monkeypatch.setattr(
        tr.ProjectedGradient, "design", lambda self, problem: used.append(self) or tr.Naive().design(problem)
    )
    tr.solve(network(*channels(1)))
    assert used == [tr.ProjectedGradient()]


@pytest.mark.parametrize("two_way", [False, True])
def test_a_users_solver_is_returned_in_physical_units(two_way):
    link = Transmission(two_way)
    net = tr.Network(link.H, link.G, **link.network_keywords())
    solution = tr.solve(net, KeepStart())
    B, F = solution.B.numpy(), solution.F.numpy()
    relayed = sum(np.linalg.norm(F @ H @ B[j, : H.shape[1]]) ** 2 for j, H in enumerate(link.up))
    assert relayed + link.relay_noise * np.linalg.norm(F) ** 2 == pytest.approx(30, rel=1e-12)
    np.testing.assert_allclose((abs(B) ** 2).sum((1, 2)), net.source_power, rtol=1e-12)
    assert np.array_equal(B != 0, padded(link.B) != 0)
    np.testing.assert_allclose(solution.mse, tr.mse(net, B, F, solution.W), rtol=1e-12)
    np.testing.assert_allclose(solution.nmse, solution.mse.numpy() / [x.shape[1] for x in link.B], rtol=1e-12)
    assert solution.worst_nmse == solution.nmse.max()


def test_a_sweep_equals_separate_calls():
    H, G = channels()
    powers, weights = np.array([1.0, 10, 100]), np.array([[1.0, 2], [3, 0]])
    sweep = tr.solve(network(H, G, source_power=powers[:, None, None]), tr.Naive(), weights=weights[:, None, None])
    for w, p in np.ndindex(2, 3):
        assert_same(sweep[w, p], tr.solve(network(H, G, source_power=powers[p]), tr.Naive(), weights=weights[w]))


def test_a_start_is_broadcast_and_scaled_into_the_limits():
    net = network(*channels(), relay_noise=3)
    naive = tr.solve(net, tr.Naive())
    assert_same(tr.solve(net, KeepStart(), init=naive), naive)
    assert_same(tr.solve(net, KeepStart(), init=(7 * naive.B[0].numpy(), np.eye(4))), naive)
    torch.testing.assert_close(tr.solve(net, KeepStart(), init=(naive.B / 2, naive.F)).B, naive.B / 2)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, complex(0, -torch.inf)])
def test_invalid_draws_get_one_warning_and_leave_the_others_alone(value):
    H, G = channels()
    power, kept = torch.tensor(10.0, dtype=torch.float64, requires_grad=True), [0, 2, 4]
    clean = tr.solve(network(H[kept], G[kept], source_power=power), KeepStart())
    H[1, 0, 0, 0] = G[3, 1, 2, 3] = value
    with pytest.warns(RuntimeWarning, match="2 of 5 draws") as caught:
        solution = tr.solve(network(H, G, source_power=power), KeepStart())
    assert [warning.filename for warning in caught] == [__file__]
    assert_same(solution[kept], clean)
    invalid = solution[[1, 3]]
    assert (invalid.status == tr.Status.INVALID_INPUT).all()
    assert invalid.worst_nmse.isnan().all()
    assert not any(x.any() for x in (invalid.B, invalid.F, invalid.W, invalid.converged, invalid.gradient_reliable))
    (gradient,), (expected,) = (torch.autograd.grad(x.worst_nmse.nansum(), power) for x in (solution, clean))
    assert expected < 0
    torch.testing.assert_close(gradient, expected)


def test_a_solver_never_sees_an_invalid_start():
    net, solver = network(*channels()), KeepStart()
    with pytest.warns(RuntimeWarning, match="5 of 5 draws"):
        solution = tr.solve(net, solver, init=(torch.ones(2, 2, 2), torch.full((4, 4), torch.nan)))
    assert (solution.status == tr.Status.INVALID_INPUT).all()
    assert not solver.problems


def test_a_design_that_is_not_finite_has_failed():
    class Broken(tr.Solver):
        def design(self, problem):
            result = tr.Naive().design(problem)
            result.F[1] = torch.nan
            return result

    solution = tr.solve(network(*channels(3)), Broken())
    assert solution.status.tolist() == [tr.Status.CONVERGED, tr.Status.FAILED, tr.Status.CONVERGED]


def test_slabs_join_into_one_solution(monkeypatch):
    H, G = channels(8)
    H[3:6] = torch.nan
    with pytest.warns(RuntimeWarning):
        whole = tr.solve(network(H, G), tr.Naive())
    monkeypatch.setattr(solve, "_slab_size", lambda network: 3)
    with pytest.warns(RuntimeWarning, match="3 of 8 draws") as caught:
        joined = tr.solve(network(H, G), Reporting())
    assert len(caught) == 1
    torch.testing.assert_close(joined.F, whole.F)
    torch.testing.assert_close(joined.predicted_mse, whole.mse / 2, equal_nan=True)
    assert joined.iterations.tolist() == [3, 3, 3, 0, 0, 0, 2, 2]
    assert joined.status[[0, 3, 7]].tolist() == [1, 2, 1]
    np.testing.assert_allclose((joined.history - whole.history)[[0, 7]], [[3, 2, 1, 0], [2, 1, 0, 0]], atol=1e-12)


def test_conjugate_and_strided_views():
    H, G = channels()
    views = H.conj().resolve_conj().conj(), G.mT.contiguous().mT
    assert_same(tr.solve(network(*views), tr.Naive()), tr.solve(network(H, G), tr.Naive()))


def test_every_status_has_its_own_message():
    assert len({status.message for status in tr.Status}) == len(tr.Status) == 5


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        ({"network": None}, TypeError, "network must be"),
        ({"solver": tr.Naive}, TypeError, "solver must be an instance"),
        ({"solver": "sdp"}, TypeError, "solver must be .* got 'sdp'"),
        ({"objective": "mean"}, ValueError, "objective must be one of 'max', 'sum', .* or a function, got 'mean'"),
        ({"backward": "implicit"}, ValueError, "backward for KeepStart must be one of 'unroll', got 'implicit'"),
        ({"weights": [1, -1]}, ValueError, "weights must be zero or positive.*got -1"),
        ({"weights": [0, 0]}, ValueError, "weights must have a positive entry"),
        ({"weights": [1, 2, 3]}, ValueError, r"weights must broadcast.*\(3,\)"),
        ({"weights": np.ones((3, 2))}, ValueError, r"network \(5,\), weights \(3,\)"),
        ({"init": np.eye(4)}, TypeError, "init must be a Solution or a pair"),
        ({"init": (np.ones((2, 2, 2)), np.eye(3))}, ValueError, r"init: F must have shape.*got \(3, 3\)"),
    ],
)
def test_bad_arguments_are_named(bad, error, message):
    with pytest.raises(error, match=message):
        tr.solve(**{"network": network(*channels()), "solver": KeepStart()} | bad)


@pytest.mark.parametrize("parent", [tr.ProjectedGradient, tr.Naive])
def test_an_empty_subclass_is_its_parent(parent):
    class Own(parent): ...

    def gradient(solver):
        power = torch.tensor(5.0, dtype=torch.float64, requires_grad=True)
        net = tr.Network(**arguments("one_way") | {"source_power": power})
        with pytest.warns(UserWarning, match="Anomaly"), torch.autograd.detect_anomaly():
            errors = tr.solve(net, solver, objective="sum", backward=solver.backward_modes[:2][-1]).mse
            errors = errors[0, 0] + errors[1:].sum()
            # A draw without a gradient is signalled by NaN, which only a sealed graph hides from this mode.
            with pytest.warns(tr.GradientWarning) if parent is tr.ProjectedGradient else nullcontext():
                return torch.autograd.grad(errors, power)

    assert is_built_in(Own())
    torch.testing.assert_close(gradient(Own()), gradient(parent()), rtol=0, atol=0)
