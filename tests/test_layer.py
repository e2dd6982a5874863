"""`RelayLayer` as a module."""

import copy
import gc
import io
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchrelay as tr


def channels(draws=3, **keywords):
    return tr.rayleigh(draws, pairs=2, source_antennas=1, relay_antennas=2, destination_antennas=1, **keywords)


def learnable(**keywords):
    return tr.RelayLayer(source_power=nn.Parameter(torch.tensor([4.0, 6.0])), relay_power=30, **keywords)


@pytest.mark.parametrize(
    "solver", [tr.ProjectedGradient(max_iterations=3), tr.Naive(), tr.Alternating(max_iterations=2)]
)
def test_it_is_solve(solver, device):
    H, G = channels(device=device)
    levels = {
        "source_power": 5,
        "relay_power": 30,
        "relay_noise": 2,
        "destination_noise": [1, 2, 3, 4],
        "two_way": True,
    }
    method = {"objective": "sum", "weights": [4, 3, 2, 1]}
    layer = tr.RelayLayer(solver, **levels, **method).to(device)
    expected = tr.solve(tr.Network(H, G, **levels), solver, **method)
    layer(2 * H, G)
    assert_close(layer(H, G).F, expected.F)


def test_the_default_solver_is_projected_gradient():
    assert learnable().solver == tr.ProjectedGradient()


def test_a_start_can_come_with_the_call():
    H, G = channels()
    naive = tr.RelayLayer(tr.Naive(), source_power=5, relay_power=30)(H, G)
    layer = tr.RelayLayer(tr.ProjectedGradient(max_iterations=0), source_power=5, relay_power=30)
    assert_close(layer(H, G, init=naive).mse, naive.mse)


def test_parameters_buffers_and_copies():
    layer, (H, G) = learnable(weights=[1, 2]), channels()
    assert [name for name, _ in layer.named_parameters()] == ["source_power"]
    expected = layer(H, G).mse
    stored = io.BytesIO()
    torch.save(layer.state_dict(), stored)
    other = tr.RelayLayer(source_power=[1, 1], relay_power=1, weights=[1, 1])
    other.load_state_dict(torch.load(io.BytesIO(stored.getvalue())))
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(twin(H, G).mse, expected)
    # With a gradient to record, the search is polished, so the two agree only in their objective.
    assert_close(*((layer.weights * mse).amax(-1) for mse in (other(H, G).mse, expected)), rtol=5e-3, atol=0)
    assert {x.dtype for x in layer.to(torch.float32).state_dict().values()} == {torch.float32}
    assert all(x.is_meta for x in layer.to("meta").state_dict().values())


def test_any_keyword_can_come_with_the_call_and_get_a_gradient():
    (H, G), layer = channels(), learnable()
    power, weights = torch.tensor(2.0, requires_grad=True), torch.tensor([1.0, 1.2, 1, 1], requires_grad=True)
    sol = layer(H, G, source_power=power, weights=weights, two_way=True, objective="sum")
    expected = tr.solve(
        tr.Network(H, G, source_power=power, relay_power=30, two_way=True), objective="sum", weights=weights
    )
    assert_close(sol.mse, expected.mse)
    (weights * sol.mse).sum().backward()
    assert power.grad < 0 and layer.source_power.grad is None
    assert_close(weights.grad, sol.mse.sum(0), rtol=1e-3, atol=0)
    assert layer(H, G, solver=tr.Naive(), direct=1).W.shape == (3, 2, 2, 1) and layer(H, G).W.shape == (3, 2, 1, 1)
    with pytest.raises(TypeError, match="no keyword 'power'"):
        layer(H, G, power=1)


@pytest.mark.filterwarnings("ignore:Complex modules")
@pytest.mark.parametrize(
    ("dtype", "real"),
    [
        (torch.complex128, torch.float64),
        (torch.float64,) * 2,
        (torch.complex64, torch.float32),
        (torch.half, torch.float32),
    ],
)
def test_a_cast_keeps_powers_real_and_a_start_complex(dtype, real):
    H, G = channels()
    start = tr.solve(tr.Network(H, G, source_power=4, relay_power=30))
    layer = learnable(init=(nn.Parameter(start.B), start.F), relay_noise=1e-9, direct=1j).to(dtype)
    assert {name for name, _ in layer.named_parameters()} == {"source_power", "init_B"}
    assert layer.source_power.dtype == layer.relay_noise.dtype == real and layer.relay_noise > 0
    assert_close(layer.init, (start.B.to(real.to_complex()), start.F.to(real.to_complex())))
    assert layer.direct == 1j
    layer.init = None
    assert layer.init is None and len(list(layer.parameters())) == 1


def test_power_gradient_matches_the_closed_form():
    layer = tr.RelayLayer(source_power=nn.Parameter(torch.tensor(3.0)), relay_power=7)
    layer(torch.ones(1, 1, 1), torch.ones(1, 1, 1)).worst_nmse.backward()
    assert layer.source_power.grad.item() == pytest.approx(-7 / (4**2 * 8), rel=1e-5)


def test_no_derivative_work_under_no_grad():
    saved = []
    with torch.no_grad(), torch.autograd.graph.saved_tensors_hooks(saved.append, lambda x: x):
        sol = learnable()(*channels())
    assert not saved and not sol.mse.requires_grad
    assert_close(sol.mse, tr.RelayLayer(source_power=[4, 6], relay_power=30)(*channels()).mse)


@pytest.mark.filterwarnings("error:.*no reliable gradient")
@pytest.mark.parametrize(("backward", "iterations"), [("implicit", 30), ("unroll", 1)])
def test_training_keeps_no_tensors(backward, iterations):
    layer = tr.RelayLayer(
        tr.ProjectedGradient(max_iterations=iterations),
        source_power=nn.Parameter(torch.tensor(3.0)),
        relay_power=7,
        backward=backward,
    )
    optimizer, one, counts = torch.optim.SGD(layer.parameters(), lr=0.1), torch.ones(1, 1, 1), []
    gc.collect()
    gc.disable()  # A cycle that only the collector frees would hold a GPU's memory meanwhile.
    try:
        for step in range(80):
            optimizer.zero_grad()
            layer(one, one).worst_nmse.backward()
            optimizer.step()
            if step in (5, 79):
                counts.append(sum(type(x) is torch.Tensor for x in gc.get_objects()))
    finally:
        gc.enable()
    assert counts[1] <= counts[0] and layer.source_power > 3


def test_bad_arguments_fail_at_construction():
    with pytest.raises(ValueError, match=r"relay_power.*-1"):
        tr.RelayLayer(source_power=1, relay_power=-1)
    with pytest.raises(ValueError, match=r"backward for Alternating.*implicit"):
        tr.RelayLayer(tr.Alternating(), source_power=1, relay_power=1, backward="implicit")
