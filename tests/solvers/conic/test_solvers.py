"""`Alternating` and `Simplified` through `solve`."""

import pickle
import subprocess
import sys
from dataclasses import FrozenInstanceError, replace
from functools import partial
from types import MappingProxyType

import numpy as np
import pytest
import scs
import torch
from torch.testing import assert_close

import torchrelay as tr
from benchmarks.plain_cvxpy import table1
from tests.solvers.conic.physics import SCS_SOLVERS, SHORT_SOLVERS, assert_feasible, channels, gaussian, network, uneven
from torchrelay.solvers.conic import base, programs
from torchrelay.solvers.conic.cones import ConeForm

every_solver = pytest.mark.parametrize("solver", SHORT_SOLVERS.values(), ids=SHORT_SOLVERS)
scs_solvers = pytest.mark.parametrize("solver", SCS_SOLVERS.values(), ids=SCS_SOLVERS)
both_ways = pytest.mark.parametrize("two_way", [False, True])


@every_solver
def test_one_stream_reaches_the_closed_form(solver, device):
    H, G = (x.to(device) for x in channels(2, pairs=1))
    net = tr.Network(H, G, source_power=3, relay_power=5, relay_noise=0.5, destination_noise=2, streams=1)
    a, b = (torch.linalg.matrix_norm(x, 2) ** 2 * snr for x, snr in ((H, 3 / 0.5), (G, 5 / 2)))
    if getattr(solver, "relay_step", None) == "covariance":
        # Its SDP spreads Q over all of the receiver's antennas, however few the streams.
        net, b = tr.Network(H, G[:, :, :1], source_power=6, relay_power=2.5), G[:, :, 0].norm(dim=-1) ** 2 * 2.5
    sol = tr.solve(net, replace(solver, max_iterations=200, tolerance=1e-10))
    assert sol.converged.all()
    assert_close(sol.mse, (a + b + 1) / ((a + 1) * (b + 1)), rtol=1e-6, atol=0)


@both_ways
@pytest.mark.parametrize("form", ["socp", "sdp", "dual"])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_alternating_follows_plain_cvxpy(form, two_way):
    net = network(1, two_way=two_way, relay=3)[0]
    start = tr.solve(net, tr.Alternating(start="random", max_iterations=0))
    options = {"form": form, "max_iterations": 2, "tolerance": 0}
    powers = {"source_power": 10, "relay_power": 100, "two_way": two_way}
    plain = options | {"form": "sdp" if form == "sdp" else "socp"}
    B, F, _ = table1(net.H.numpy(), net.G.numpy(), start=(start.B.numpy(), start.F.numpy()), **powers, **plain)
    sol = tr.solve(net, tr.Alternating(**options), init=start)
    assert_close(sol.history[0], start.mse.max())
    assert_close(sol.mse.max(), tr.mse(net, B, F).max(), rtol=1e-4, atol=0)


@both_ways
@pytest.mark.parametrize("objective", ["max", "sum"])
def test_draws_stop_one_by_one_and_history_never_rises(two_way, objective):
    net = network(4, two_way=two_way)
    weights = torch.tensor([3.0, 4.0] * (1 + two_way), dtype=torch.float64)
    sol = tr.solve(net, tr.Alternating(start="random", tolerance=1e-2), objective=objective, weights=weights)
    falls = -sol.history.diff()
    assert (falls >= 0).all() and sol.converged.all() and len(sol.iterations.unique()) > 1
    assert torch.equal((falls > 4 * 1e-2).sum(-1), sol.iterations - 1)
    weighted = weights * tr.mse(net, sol.B, sol.F)
    assert_close(sol.history[:, -1], weighted.amax(-1) if objective == "max" else weighted.sum(-1))
    assert (tr.solve(net, tr.Alternating(start="random", max_iterations=1)).status == tr.Status.MAX_ITERATIONS).all()


@both_ways
def test_the_repair_beats_the_printed_algorithm_which_promises_too_much(two_way):
    net = network(3, two_way=two_way)
    joint, printed = (tr.solve(net, tr.Simplified(step)) for step in ("joint", "covariance"))
    assert joint.predicted_mse is None
    assert (printed.predicted_mse.amax(-1) < printed.mse.amax(-1)).all()
    assert (joint.worst_nmse < printed.worst_nmse).all()
    assert joint.worst_nmse.mean() < 1.15 * tr.solve(net).worst_nmse.mean()
    for sol in (joint, printed):
        assert_close(sol.mse, tr.mse(net, sol.B, sol.F))
        assert_close(sol.history[:, -1], sol.mse.amax(-1))


def test_the_prediction_comes_true_for_one_pair_with_a_clean_first_hop():
    net = tr.Network(*channels(2, pairs=1), source_power=1e7, relay_power=10)
    sol = tr.solve(net, tr.Simplified("covariance"))
    assert_close(sol.predicted_mse, sol.mse, rtol=1e-5, atol=0)


@pytest.mark.parametrize("solver", [tr.Alternating(), tr.Simplified()], ids=["alternating", "joint"])
def test_a_good_init_is_never_made_worse(solver):
    net = network(2)
    best = tr.solve(net)
    assert (tr.solve(net, solver, init=best).worst_nmse <= best.worst_nmse + 1e-12).all()


@every_solver
@both_ways
def test_physical_units_change_nothing(solver, two_way):
    arguments = uneven(two_way)
    # A power of two rounds nothing, which SCS would amplify.
    scaled = {name: [2.0**-23 * x for x in arguments[name]] for name in "HG"}
    scaled |= {name: 2.0**-46 * arguments[name] for name in ("relay_noise", "destination_noise")}
    net = tr.Network(**arguments | scaled)
    sol = tr.solve(net, solver)
    assert_feasible(net, sol)
    assert_close(sol.mse, tr.solve(tr.Network(**arguments), solver).mse, rtol=1e-6, atol=0)
    assert not sol.B[0, 0, 2].any() and not sol.B[0, 1, :, 1].any()


@pytest.mark.parametrize("solver", [*SHORT_SOLVERS.values(), tr.Alternating(start="random", max_iterations=2)])
def test_a_draw_does_not_depend_on_its_place_its_group_or_the_threads(solver, monkeypatch):
    net = network(3)
    together = tr.solve(net, solver if solver.form == "dual" else replace(solver, threads=2))
    monkeypatch.setattr(base, "_GROUP_SIZE", 1)
    alone = tr.solve(net[[2, 0]], solver)
    assert_close(alone.F, together.F[[2, 0]], rtol=0, atol=1e-7)
    assert torch.equal(alone.iterations, together.iterations[[2, 0]])


def test_the_seed_chooses_the_random_start():
    starts = [tr.solve(network(1), tr.Alternating(start="random", seed=s, max_iterations=0)).F for s in (0, 0, 1)]
    assert torch.equal(starts[0], starts[1]) and not torch.allclose(starts[0], starts[2])


@every_solver
def test_dtype_and_device_are_kept_in_any_mode(solver, device):
    H, G = (x.to(device, torch.complex64) for x in channels(1))
    net = tr.Network(H, G, source_power=10, relay_power=100)
    programs.step_layer.cache_clear()
    state = torch.get_rng_state(), np.random.get_state()[1]
    with torch.inference_mode(), torch.device("meta"):
        sol = tr.solve(net, solver)
    assert (sol.F.dtype, sol.mse.dtype, sol.F.device) == (torch.complex64, torch.float32, H.device)
    assert_close(sol.mse.cpu().double(), tr.solve(network(1), solver).mse, rtol=1e-4, atol=0)
    assert torch.equal(state[0], torch.get_rng_state()) and np.array_equal(state[1], np.random.get_state()[1])


def test_layers_are_built_once_for_a_shape():
    tr.solve(network(3), SHORT_SOLVERS["socp"])
    built = programs.step_layer.cache_info().misses
    tr.solve(network(2), tr.Alternating(max_iterations=1))
    assert programs.step_layer.cache_info().misses == built


def test_a_draw_whose_solver_breaks_keeps_its_last_good_design(monkeypatch):
    net, solver = network(2), tr.Alternating(max_iterations=3, tolerance=0)
    whole, first = tr.solve(net, solver), tr.solve(net, replace(solver, max_iterations=1))
    run, calls = ConeForm.run, []

    def breaks_draw_0_in_the_second_iteration(self, program, shape, *parameters):
        *_, shortest = shape
        calls.append(shortest)
        if calls.count(False) in (3, 4) and not shortest:
            parameters = [x.index_fill(0, torch.tensor(0), torch.nan) for x in parameters]
        return run(self, program, shape, *parameters)

    monkeypatch.setattr(ConeForm, "run", breaks_draw_0_in_the_second_iteration)
    sol = tr.solve(net, solver)
    assert sol.status.tolist() == [tr.Status.FAILED, tr.Status.MAX_ITERATIONS]
    assert sol.gradient_reliable.tolist() == [False, True]
    assert_close(sol.F, torch.stack([first.F[0], whole.F[1]]))


@scs_solvers
def test_a_false_report_of_success_cannot_spoil_the_design(solver, monkeypatch):
    solve = scs.SCS.solve

    def lies(self):
        result = solve(self)
        return result | {"x": 30 * gaussian(0, len(result["x"])).real.numpy()}

    monkeypatch.setattr(scs.SCS, "solve", lies)
    net = network(2)
    sol = tr.solve(net, solver)
    assert_feasible(net, sol)
    assert getattr(solver, "relay_step", None) == "covariance" or (sol.history.diff() <= 0).all()


def test_starved_steps_are_not_called_converged():
    sol = tr.solve(network(2), tr.Alternating(solver_args={"max_iters": 3}))
    assert (sol.status == tr.Status.FAILED).all() and (sol.history.diff() <= 0).all()


def test_ctrl_c_inside_scs_is_passed_on(monkeypatch):
    interrupted = {"info": {"status_val": scs.SIGINT}, "x": None, "y": None, "s": None}
    monkeypatch.setattr(scs.SCS, "solve", lambda self: interrupted)
    with pytest.raises(KeyboardInterrupt):
        tr.solve(network(1), tr.Alternating())


def test_ctrl_c_inside_scs_is_passed_on_by_the_backward_pass(monkeypatch):
    H, G = channels(1)
    sol = tr.solve(tr.Network(H.requires_grad_(), G, source_power=10, relay_power=100), SHORT_SOLVERS["socp"])
    monkeypatch.setattr(scs, "solve", lambda *_, **__: {"info": {"status": "interrupted"}})
    with pytest.raises(KeyboardInterrupt):
        sol.mse.sum().backward()


@pytest.mark.parametrize("kind", [tr.Alternating, tr.Simplified])
def test_solvers_are_values(kind):
    solver = kind(solver_args=MappingProxyType({"eps": 1e-6}))
    assert len({solver, kind(solver_args={"eps": 1e-6}), pickle.loads(pickle.dumps(solver)), kind()}) == 2
    with pytest.raises(FrozenInstanceError):
        solver.threads = 2


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (tr.Alternating, "form", "qp"),
        (tr.Alternating, "start", "best"),
        (tr.Alternating, "seed", -1),
        (tr.Alternating, "max_iterations", 1.5),
        (tr.Alternating, "tolerance", -1.0),
        (tr.Alternating, "solver_args", {"max_iter": 5}),
        (tr.Alternating, "solver_args", {"eps": "tight"}),
        (tr.Alternating, "solver_args", {"max_iters": -5}),
        (tr.Simplified, "solver_args", "eps=1e-6"),
        (tr.Simplified, "relay_step", "printed"),
        (tr.Simplified, "max_iterations", 0),
        (tr.Simplified, "threads", 0),
        (tr.Simplified, "form", "sdp"),
        (partial(tr.Simplified, "covariance"), "form", "dual"),
        (partial(tr.Alternating, "dual"), "solver_args", {"eps": 1e-6}),
        (partial(tr.Alternating, "dual"), "threads", 2),
    ],
)
def test_a_bad_option_is_named_with_its_value(kind, name, value):
    with pytest.raises((TypeError, ValueError), match=name) as error:
        kind(**{name: value})
    assert str(value) in str(error.value)


@scs_solvers
@pytest.mark.parametrize("sizes", [{"pairs": 16, "antennas": 4, "relay": 64}, {"pairs": 33, "antennas": 1}])
def test_an_oversized_problem_is_refused_before_it_is_built(solver, sizes):
    built = programs.step_layer.cache_info()
    with pytest.raises(ValueError, match="use ProjectedGradient"):
        tr.solve(network(1, **sizes), solver)
    assert programs.step_layer.cache_info() == built


def test_neither_making_a_solver_nor_running_the_dual_form_imports_cvxpy():
    code = """
import sys, torchrelay as tr
tr.Alternating(solver_args={'eps': 1e-6}), tr.Simplified()
H, G = tr.rayleigh(2, pairs=2, source_antennas=2, relay_antennas=4, destination_antennas=2)
for kind in tr.Alternating, tr.Simplified:
    net = tr.Network(H.requires_grad_(), G, source_power=10, relay_power=100)
    tr.solve(net, kind(form='dual', max_iterations=2)).mse.sum().backward()
print(*sys.modules)
"""
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "torch" in modules and "cvxpy" not in modules
