"""The whole library on the simulated device: what it costs there, TF32, no double precision and batch limits."""

from contextlib import contextmanager

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from tests.simulated_device import DEVICE, hardware
from tests.solvers.gradient.networks import arguments, assert_sound, extras_of, network
from torchrelay.channels import estimate
from torchrelay.optim import lbfgs
from torchrelay.optim.step import Stepper
from torchrelay.solvers import solve
from torchrelay.utils import linalg
from torchrelay.utils.tensors import map_tensors

SHORT = tr.ProjectedGradient(max_iterations=4, restarts=1)


def of_the_paper(draws, two_way):
    """The sizes of its Fig. 2 and Fig. 5."""
    sizes = dict(
        zip(
            ("source_antennas", "relay_antennas", "destination_antennas"),
            (2, 6, 6) if two_way else (3, 9, 3),
            strict=True,
        )
    )
    return tr.Network(
        *tr.rayleigh(draws, pairs=3, **sizes, device=DEVICE), source_power=10, relay_power=100, two_way=two_way
    )


@pytest.mark.parametrize(("two_way", "operators", "reads"), [(False, 14_000, 70), (True, 60_000, 90)])
def test_the_cost_of_a_default_solve(two_way, operators, reads):
    net = of_the_paper(256, two_way)
    with hardware() as used:
        sol = tr.solve(net)
    assert used.operators.total() <= operators and used.reads <= reads
    sol, net = sol.to("cpu"), net.to("cpu")
    assert_sound(net, sol)
    assert sol.converged.all() and (sol.history.diff() <= 0).all()
    assert_close(sol.history.gather(1, sol.iterations[:, None])[:, 0], sol.mse.amax(-1))
    assert_close(sol.worst_nmse.mean(), tr.solve(net).worst_nmse.mean(), rtol=1e-3, atol=0)


def test_an_iteration_with_its_share_of_the_bookkeeping_has_at_most_160_operators():
    totals = []
    for iterations in (1, 7, 15):  # The first call also makes the masks.
        net = of_the_paper(4, False)
        with hardware() as used:
            tr.solve(net, tr.ProjectedGradient(max_iterations=iterations, tolerance=0, restarts=0))
        totals.append(used.operators.total())
    assert 0 < (totals[2] - totals[1]) / 8 <= 160


@pytest.mark.parametrize(
    ("kind", "names", "objective"),
    [
        ("uneven", "", "max"),
        ("two_way_uneven", "", "max"),
        ("uneven", "loose direct errors", "min_rate"),
        ("one_way", "", "sum_rate"),
        ("uneven", "relays", "max"),
        ("one_way", "groups direct", "sum_rate"),
    ],
)
def test_an_iteration_could_be_replayed_as_a_graph(kind, names, objective, monkeypatch):
    """It never meets the host, and it runs the same operators on the same shapes each time."""
    steps, step = [], Stepper.__call__

    def watched(*given):
        with hardware() as used:
            state = step(*given)
        steps.append((used, map_tensors(lambda x: x.shape, state)))
        return state

    monkeypatch.setattr(Stepper, "__call__", watched)
    given = arguments(kind)
    tr.solve(tr.Network(**given | extras_of(given, names)).to(DEVICE), SHORT, objective=objective)
    assert len(steps) >= 5 and all(each == steps[-1] for each in steps[-4:])
    assert not any(used.reads or used.copies for used, _ in steps)


def test_the_last_searches_leave_the_device(monkeypatch):
    steps, step = [], Stepper.__call__
    monkeypatch.setattr(Stepper, "__call__", lambda *given: steps.append(len(given[-1].point)) or step(*given))
    H, G = tr.rayleigh(60, pairs=2, source_antennas=2, relay_antennas=4, destination_antennas=2, device=DEVICE)
    tolerances = tr.ProjectedGradient(tolerance=1e-4, restarts=0)
    sol = tr.solve(tr.Network(H, G, source_power=10, relay_power=100), tolerances).to("cpu")
    assert sol.converged.all() and min(steps) > 3 and (sol.iterations >= len(steps)).sum() <= 3


def test_a_conic_iteration_copies_nothing():
    copies = []
    for iterations in (1, 1, 2):  # The first call also copies the masks.
        net = network("one_way", 1, device=DEVICE)
        with hardware() as used:
            assert tr.solve(net, tr.Alternating(max_iterations=iterations, tolerance=0)).iterations.item() == iterations
        copies.append(used.copies)
    assert copies[1] == copies[2]


def everything(kind, device, draws=3, iterations=300):
    """Results of each public function in single precision."""
    given = arguments(kind, draws, dtype=torch.complex64, device=device)
    power = torch.tensor(5.0, device=device, requires_grad=True)
    net, results = tr.Network(**given | {"source_power": power}), {}
    fixed, robust = net.detach(), tr.Network(**given, h_error_variance=0.05, relay_antenna_power=9)
    sol = tr.solve(fixed, SHORT)
    results["solve"] = sol.mse
    results["init"] = tr.solve(fixed, SHORT, init=sol).mse
    results["general"] = tr.solve(robust, SHORT, objective="min_rate").mse
    results["strong"] = tr.solve(tr.Network(**given | {"source_power": 1e6}), SHORT).mse
    results["conic"] = tr.solve(fixed[:1], tr.Alternating(max_iterations=1)).mse
    for backward in tr.ProjectedGradient.backward_modes:
        method = tr.ProjectedGradient(max_iterations=2 if backward == "unroll" else iterations, restarts=0)
        layer = tr.RelayLayer(method, source_power=1, relay_power=40, two_way=net.two_way, backward=backward).to(device)
        loss = layer(given["H"], given["G"], source_power=power).worst_nmse.sum()
        results[backward] = torch.autograd.grad(loss, power)[0]
    sol = tr.solve(fixed, tr.Naive())
    results |= {each.__name__: each(robust, sol.B, sol.F) for each in (tr.mse, tr.rate, tr.error_covariance)}
    results |= {each.__name__: each(robust, sol.B, sol.F)[1] for each in (tr.power, tr.project)}
    results["bound"], results["canonical"] = tr.lower_bound(fixed), tr.canonical(fixed, sol).B.abs()
    results["ber"] = tr.ber(fixed, sol, symbols=50).errors
    results["estimate"] = estimate(given["H"], given["G"], error_db=-10, seed=0)[0]
    assert all(x.device == torch.device(device) for x in results.values())
    return {name: x.cpu() for name, x in results.items()}


@pytest.mark.parametrize("kind", ["large_relay", "two_way_overloaded"])
def test_single_precision_works_on_a_device_without_double(kind):
    with hardware(double=False):
        found = everything(kind, DEVICE)
    for name, expected in everything(kind, "cpu").items():
        # A search amplifies rounding. All else is a closed form, or a convex problem.
        searched = name in ("solve", "init", "general", "strong", *tr.ProjectedGradient.backward_modes)
        assert_close(found[name], expected, rtol=0.05 if searched else 1e-4, atol=5e-3 if searched else 1e-5, msg=name)


@pytest.mark.parametrize(
    ("routine", "dtype"),
    [
        (torch.linalg.inv_ex, torch.complex64),
        (torch.linalg.cholesky_ex, torch.complex64),
        (lambda A: torch.linalg.solve_ex(A, A), torch.complex64),
        (torch.linalg.eigh, torch.float32),
    ],
)
def test_the_device_without_double_refuses_what_mps_lacks(routine, dtype):
    A = torch.eye(2, dtype=dtype, device=DEVICE)
    routine(A)
    with hardware(double=False), pytest.raises(NotImplementedError, match="MPS has no"):
        routine(A)


@pytest.mark.filterwarnings("ignore:.*no reliable gradient")
@pytest.mark.parametrize("backward", tr.ProjectedGradient.backward_modes)
def test_a_rate_and_its_gradient_on_a_device_without_double(backward):
    def gradient(device):
        H, G = tr.rayleigh(6, pairs=1, source_antennas=2, relay_antennas=2, destination_antennas=2, dtype=torch.cfloat)
        power = torch.full((6, 1), 5.0, device=device, requires_grad=True)
        net = tr.Network(H.to(device), G.to(device), source_power=power, relay_antenna_power=9, relay_power=15)
        method = tr.ProjectedGradient(max_iterations=3 if backward == "unroll" else 60, restarts=0)
        sol = tr.solve(net, method, objective="sum_rate", backward=backward)
        return torch.autograd.grad(tr.rate(net.detach(), sol.B, sol.F).sum(), power)[0].cpu()

    with hardware(double=False):
        found = gradient(DEVICE)
    expected = gradient("cpu")
    kept = (found != 0) & (expected != 0)  # Whether a draw is flagged can depend on rounding.
    assert kept.sum() >= 4
    assert_close(found[kept], expected[kept], rtol=0.01, atol=0)


@pytest.mark.parametrize(
    "keywords",
    [{"relay_block_size": 2, "relay_block_power": 3}, {"passive": True}, {"passive": True, "relay_block_size": 2}],
    ids=["relays", "surface", "connected surface"],
)
def test_blocks_on_a_device_without_double(keywords):
    H, G = tr.rayleigh(2, pairs=2, source_antennas=2, relay_antennas=4, destination_antennas=1, dtype=torch.cfloat)
    net = tr.Network(H[:, :1], G, source_power=2, base_station=True, **keywords)
    with hardware(double=False):
        found = tr.solve(net.to(DEVICE), SHORT, objective="sum_rate").mse.cpu()
    assert_close(found, tr.solve(net, SHORT, objective="sum_rate").mse, rtol=0.05, atol=5e-3)


@contextmanager
def tf32(switch):
    try:
        switch()
        yield
    finally:
        torch.set_float32_matmul_precision("highest")
        for backend in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
            backend.fp32_precision = "none"


SWITCHES = {
    "precision": lambda: torch.set_float32_matmul_precision("medium"),
    "allow": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "backend": lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    "all backends": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
}


@pytest.mark.filterwarnings("ignore:.*no reliable gradient")
def test_no_result_depends_on_tf32():
    with tf32(SWITCHES["allow"]):
        x = torch.full((1, 1), 1 + 2**-12, device=DEVICE)
        assert (x @ x).item() == 1
        found = everything("one_way", DEVICE, 2, 20)
    assert_close(found, everything("one_way", DEVICE, 2, 20), rtol=0, atol=0)


@pytest.mark.parametrize("switch", SWITCHES.values(), ids=SWITCHES)
def test_each_switch_for_tf32_is_overridden_and_left_as_it_was(switch):
    def settings():
        try:
            overall = torch.get_float32_matmul_precision()
        except RuntimeError:
            overall = "mixed"
        return overall, torch.backends.cuda.matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision

    class Failing(tr.Solver):
        def design(self, problem):
            raise ArithmeticError(*settings())

    with tf32(switch):
        before = settings()
        with pytest.raises(ArithmeticError) as inside:
            tr.solve(network("one_way", device=DEVICE), Failing())
        assert inside.value.args[1:] == ("ieee", "ieee") and settings() == before and before[1] == "tf32"


def test_no_routine_gets_more_matrices_than_the_device_takes(monkeypatch):
    for module in (solve, linalg, lbfgs):
        monkeypatch.setattr(module, "MOST_MATRICES", 16)
    net = network("two_way", 9)
    with hardware(most_matrices=16):
        found = tr.solve(net.to(DEVICE), SHORT)
    assert_close(found.mse.cpu(), tr.solve(net, SHORT).mse)
