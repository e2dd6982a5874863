"""`solve` under torch's transforms and modes, against plain autograd."""

import gc
import pickle
import weakref
from dataclasses import dataclass

import pytest
import torch
from torch.func import grad, hessian, jacrev, jvp, vmap
from torch.testing import assert_close

import torchrelay as tr

H, G = tr.rayleigh(3, pairs=2, source_antennas=1, relay_antennas=3, destination_antennas=1, dtype=torch.complex128)
POWERS = torch.tensor([[2.0, 3.0], [5.0, 4.0], [9.0, 7.0]], dtype=torch.float64)
METHODS = {
    "implicit": {},
    "unroll": {"solver": tr.ProjectedGradient(max_iterations=3, restarts=0), "backward": "unroll"},
    "naive": {"solver": tr.Naive()},
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def errors(power, H=H, G=G, **method):
    return tr.RelayLayer(source_power=1, relay_power=20, **method)(H, G, source_power=power).worst_nmse


def plain_gradient(**method):
    power = POWERS.clone().requires_grad_()
    errors(power, **method).sum().backward()
    assert power.grad.abs().sum(1).min() > 1e-4
    return power.grad


@every_method
def test_grad_vmap_and_jacrev_in_any_order(method):
    layer, expected = tr.RelayLayer(source_power=1, relay_power=20, **method), plain_gradient(**method)

    def one(power, H, G):
        return layer(H, G, source_power=power, weights=power * 0 + 1).worst_nmse

    assert_close(grad(lambda power: one(power, H, G).sum())(POWERS), expected)
    assert_close(vmap(grad(one))(POWERS, H, G), expected)
    assert_close(grad(lambda power: vmap(one)(power, H, G).sum())(POWERS), expected)
    assert_close(jacrev(lambda power: one(power, H, G))(POWERS), torch.eye(3)[..., None] * expected)
    assert_close(vmap(lambda power, *links: jacrev(lambda x: one(x, *links))(power))(POWERS, H, G), expected)
    power = POWERS.clone().requires_grad_()
    vmap(one)(power, H, G).sum().backward()
    assert_close(power.grad, expected)


def test_vmap_over_a_network_and_over_one_argument():
    net = tr.Network(H, G, source_power=POWERS, relay_power=20)
    assert_close(vmap(tr.solve)(net).history, tr.solve(net).history)
    assert_close(vmap(errors)(POWERS), errors(POWERS.unsqueeze(1)))
    with pytest.raises(ValueError, match=r"source_power must be positive.*-2"):
        vmap(errors)(-POWERS)


@dataclass(frozen=True)
class Learned(tr.Solver):
    """The naive design, with a parameter of its own."""

    gain: torch.Tensor

    def design(self, problem):
        naive = tr.Naive().design(problem)
        return tr.Result(*problem.feasible(self.gain * naive.B, naive.F))


def test_a_users_solver_keeps_the_gradient_of_its_own_parameters():
    def loss(gain):
        return errors(POWERS.clone().requires_grad_(), solver=Learned(gain)).sum()

    assert torch.autograd.gradcheck(loss, torch.tensor(0.5, dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize("method", [*METHODS.values(), {"solver": Learned(torch.tensor(0.5))}], ids=[*METHODS, "own"])
def test_a_second_derivative_raises(method):
    def loss(power):
        return errors(power, **method).sum() + power.square().sum()

    for second in (
        lambda: torch.autograd.functional.hessian(loss, POWERS),
        lambda: torch.autograd.functional.jvp(loss, POWERS, POWERS),
        lambda: hessian(loss)(POWERS),
        lambda: jacrev(grad(loss))(POWERS),
        lambda: jvp(loss, (POWERS,), (POWERS,)),
    ):
        with pytest.raises(RuntimeError, match="no second derivative, hessian or jvp"):
            second()


@every_method
@pytest.mark.filterwarnings("ignore:Anomaly")
@pytest.mark.parametrize(
    "mode", [torch.autograd.detect_anomaly, lambda: torch.autocast("cpu")], ids=["anomaly", "autocast"]
)
def test_modes_change_nothing(mode, method):
    single = {"H": H.to(torch.complex64), "G": G.to(torch.complex64), **method}
    with mode():
        found = plain_gradient(**single)
    assert torch.equal(found, plain_gradient(**single))


def test_a_compiled_model_does_not_trace_into_the_solver():
    layer, graphs = tr.RelayLayer(source_power=1, relay_power=20), []

    def backend(graph, inputs):
        graphs.append(len(graph.graph.nodes))
        return graph

    @torch.compile(backend=backend)
    def model(level):
        return layer(H, G, source_power=level.exp()).worst_nmse.sum()

    level = POWERS.log().requires_grad_()
    model(level).backward()
    assert_close(level.grad, POWERS * plain_gradient(), rtol=1e-3, atol=1e-6)
    assert 0 < sum(graphs) < 20


def test_a_backward_pass_frees_the_inner_graph_unless_it_is_retained():
    saved = []

    class Kept:
        def __init__(self, tensor):
            self.tensor = tensor.detach()
            saved.append(weakref.ref(self))

    with torch.autograd.graph.saved_tensors_hooks(Kept, lambda kept: kept.tensor):
        loss = errors(POWERS.clone().requires_grad_(), **METHODS["unroll"]).sum()
    loss.backward(retain_graph=True)
    assert sum(each() is not None for each in saved) > 10
    loss.backward()
    gc.collect()
    assert not any(each() for each in saved)


def test_the_warning_counts_each_cause_and_carries_every_draw():
    channels = tr.rayleigh(12, pairs=2, source_antennas=1, relay_antennas=3, destination_antennas=1)
    net = tr.Network(*(x.unflatten(0, (3, 4)).requires_grad_() for x in channels), source_power=5, relay_power=20)
    mse = tr.solve(net, objective="sum", backward="envelope").mse.flatten(0, 1)
    loss = mse[0].sum() + torch.inf * mse[1].sum() + mse[3:, 0].sum()
    for _ in range(2):
        with pytest.warns(tr.GradientWarning, match="10 of 12.*For 9, .*'implicit'. For 1, .*not finite") as caught:
            loss.backward(retain_graph=True)
        assert pickle.loads(pickle.dumps(caught[0].message)).draws == [1, *range(3, 12)]
