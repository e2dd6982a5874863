"""Several relays, surfaces and base stations: the model against simulated symbols, and its refusals."""

import io
from functools import partial

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag, polar
from torch.testing import assert_close

import torchrelay as tr
from tests.transmission import gaussian

RNG = np.random.default_rng(5)
H, G, DIRECT = gaussian(RNG, 2, 6, 2), gaussian(RNG, 2, 2, 6), 0.4 * gaussian(RNG, 2, 2, 2, 2)
LEVELS = {"source_power": 3, "relay_noise": 0.6, "destination_noise": [0.8, 1.5]}
DEVICES = {
    "relays": {"relay_block_size": [1, 3, 2], "relay_block_power": [2, 5, 3], "direct": DIRECT},
    "repeaters": {"relay_block_size": 1, "relay_power": 8, "full_duplex": True, "direct": DIRECT},
    "full duplex": {"relay_power": 8, "full_duplex": True, "direct": DIRECT, "relay_antenna_power": 2},
    "surface": {"passive": True, "direct": DIRECT},
    "groups": {"passive": True, "relay_block_size": [2, 4], "direct": DIRECT, "base_station": True},
    "station": {"relay_power": 8, "base_station": True, "source_antenna_power": [1, 2.5]},
}
ERRORS = {"h_error_variance": 0.05, "g_error_variance": 0.03}
each_device = pytest.mark.parametrize("device", DEVICES)


def network(device, **more):
    return tr.Network(H, G, **LEVELS | DEVICES[device] | more)


def arbitrary(net, scale=1):
    rng = np.random.default_rng(1)
    return scale * gaussian(rng, 2, 2, 2), scale * gaussian(rng, *tr.solve(net, tr.Naive()).F.shape)


def whole(net, F):
    sizes = net.relay_block_size
    return block_diag(*(block[:size, :size] for block, size in zip(F, sizes, strict=True))) if sizes else F


def send(net, B, F, uses=100_000):
    """The symbols, what each destination gets, and what the relay sends. The channels' errors are new in each use."""
    noise = partial(gaussian, np.random.default_rng(2))
    h, g = (ERRORS[name] ** 0.5 * (name in net.options) for name in ERRORS)
    symbols = noise(2, 2, uses)
    sent = B @ symbols
    heard = np.einsum("jrtu,jtu->ru", H[..., None] + h * noise(*H.shape, uses), sent)
    relayed = whole(net, F) @ (heard + (not net.passive) * 0.6**0.5 * noise(6, uses))
    own = np.sqrt(LEVELS["destination_noise"])[:, None, None]
    y = np.einsum("kdru,ru->kdu", G[..., None] + g * noise(*G.shape, uses), relayed) + own * noise(2, 2, uses)
    if net.direct is not None:
        direct = np.einsum("kjdt,jtu->kdu", DIRECT, sent)
        y = y + direct if net.full_duplex else np.concatenate([y, direct + own * noise(2, 2, uses)], 1)
    return symbols, y, relayed


@each_device
@pytest.mark.parametrize("errors", [{}, ERRORS], ids=["known", "estimated"])
def test_errors_rates_and_powers_are_those_of_simulated_symbols(device, errors):
    net = network(device, **errors)
    B, F = (x.numpy() for x in tr.project(net, *arbitrary(net)))
    symbols, y, relayed = send(net, B, F)
    fitted = np.stack([np.linalg.lstsq(y_k.T, s_k.T, rcond=None)[0].T for y_k, s_k in zip(y, symbols, strict=True)])
    wrong = fitted @ y - symbols
    E = wrong @ wrong.conj().swapaxes(1, 2) / y.shape[-1]
    assert tr.error_covariance(net, B, F).numpy() == pytest.approx(E, abs=0.012)
    assert tr.mse(net, B, F, fitted.conj().swapaxes(1, 2)).numpy() == pytest.approx(E.trace(0, 1, 2).real, rel=0.012)
    slots = 1 if net.full_duplex else 2
    assert tr.rate(net, B, F).numpy() == pytest.approx(-np.log2(np.linalg.det(E).real) / slots, abs=0.03)
    assert tr.power(net, B, F)[1].item() == pytest.approx((abs(relayed) ** 2).sum(0).mean(), rel=0.015)


@each_device
def test_bit_errors_are_those_of_a_plain_simulation(device):
    net = network(device, **ERRORS)
    design = tr.solve(net, tr.Naive())
    counted = tr.ber(net, design, symbols=40_000, detector="mmse")
    # With QPSK symbols for Gaussian ones, the same generator gives the same noise.
    symbols, y, _ = send(net, design.B.numpy(), design.F.numpy(), 40_000)
    gains = np.stack([np.linalg.lstsq(symbols.reshape(4, -1).T, y_k.T, rcond=None)[0].T for y_k in y])
    qpsk = (np.sign(symbols.real) + 1j * np.sign(symbols.imag)) / 2**0.5
    estimates = design.W.mH.resolve_conj().numpy() @ (y + gains @ (qpsk - symbols).reshape(4, -1))
    wrong = ((estimates.real * qpsk.real < 0).mean((1, 2)) + (estimates.imag * qpsk.imag < 0).mean((1, 2))) / 2
    assert (counted.errors / counted.bits).numpy() == pytest.approx(wrong, abs=0.006)


@each_device
@pytest.mark.parametrize("maker", ["project", "naive", "init", "solve"])
def test_every_design_keeps_the_limits(device, maker):
    net, keywords = network(device), DEVICES[device]
    if maker == "project":
        B, F = tr.project(net, *arbitrary(net, 9))
    else:
        solver = {"naive": tr.Naive(), "init": tr.ProjectedGradient(max_iterations=0), "solve": None}[maker]
        design = tr.solve(net, solver, init=arbitrary(net, 9) if maker == "init" else None)
        B, F = design.B, design.F
    assert_close(tr.project(net, B, F), (B, F), rtol=1e-12, atol=1e-12)
    B, F = B.numpy(), whole(net, F.numpy())
    sources = (abs(B) ** 2).sum(2).sum(0, keepdims=True) if net.base_station else (abs(B) ** 2).sum(2)
    loads = [sources.sum(1) / 3, sources / keywords.get("source_antenna_power", np.inf)]
    if net.passive:
        assert F @ F.conj() == pytest.approx(np.eye(6)) and pytest.approx(F.T) == F
    else:
        relay = (abs(F @ np.hstack(H @ B)) ** 2).sum(1) + 0.6 * (abs(F) ** 2).sum(1)
        loads += [relay.sum() / keywords.get("relay_power", 10), relay / keywords.get("relay_antenna_power", np.inf)]
        if device == "relays":
            loads.append(np.add.reduceat(relay, [0, 1, 4]) / [2, 5, 3])
            assert maker != "naive" or loads[-1] == pytest.approx(1)
    assert max(map(np.max, loads)) == pytest.approx(1)


@pytest.mark.parametrize("size", [1, 3])
def test_a_surface_is_projected_to_the_nearest_lossless_one(size):
    net = network("surface", relay_block_size=size)
    B, F = arbitrary(net, 0.1)
    nearest = tr.project(net, B, F)[1]
    assert nearest.numpy() == pytest.approx(np.stack([polar(block + block.T)[0] for block in F]))
    assert torch.equal(tr.project(net, B, nearest)[1], nearest)
    for singular in 0 * F, np.ones_like(F):
        found = tr.project(net, B, singular)[1]
        assert_close(found @ found.conj(), torch.eye(size).to(found).expand_as(found))
    for point in torch.tensor(F), nearest.clone():
        assert torch.autograd.gradcheck(lambda F: tr.project(net, B, F)[1], point.requires_grad_(), fast_mode=True)


@each_device
def test_the_canonical_form_keeps_errors_and_powers(device):
    net = network(device)
    design = tr.solve(net)
    fixed = tr.canonical(net, design)
    assert_close(tr.mse(net, fixed.B, fixed.F, fixed.W), design.mse)
    assert_close(tr.project(net, fixed.B, fixed.F), (fixed.B, fixed.F))
    assert_close(tr.power(net, fixed.B, fixed.F), tr.power(net, design.B, design.F))


@each_device
def test_a_layer_a_saved_network_and_an_indexed_one_keep_the_structure(device):
    net, stored = network(device), io.BytesIO()
    torch.save(net, stored)
    stored.seek(0)
    expected = tr.solve(net).mse
    assert_close(tr.RelayLayer(**LEVELS | DEVICES[device])(H, G).mse, expected)
    assert_close(tr.solve(torch.load(stored)[None]).mse[0], expected)


def test_a_pair_axis_of_length_one_is_shared():
    for shared in {"H": H[:1], "direct": DIRECT[:, :1]}, {"G": G[:1], "direct": DIRECT[:1]}:
        given = {"H": H, "G": G} | shared
        net = tr.Network(**given, source_power=1, relay_power=1)
        lists = {name: [list(row) if name == "direct" else row for row in x] for name, x in given.items()}
        assert_close(tr.Network(**lists, source_power=1, relay_power=1).tensors(), net.tensors())
        for name, x in shared.items():
            assert getattr(net, name).numpy() == pytest.approx(x * np.ones_like({"H": H, "G": G}.get(name, DIRECT)))


def test_the_bound_serves_what_only_removes_designs():
    net = tr.Network(H, G, **LEVELS, relay_block_size=3, relay_block_power=4, relay_power=100, base_station=True)
    assert_close(tr.lower_bound(net), tr.lower_bound(tr.Network(H, G, **LEVELS, relay_power=8)))
    assert tr.lower_bound(net) < tr.solve(net).mse.max()
    with pytest.raises(ValueError, match="passive"):
        tr.lower_bound(tr.Network(H, G, **LEVELS, passive=True))


@pytest.mark.parametrize("name", ["relay_block_size", "full_duplex", "passive", "base_station"])
@pytest.mark.parametrize("solver", [tr.Alternating(), tr.Simplified()])
def test_the_conic_solvers_refuse_by_name(solver, name):
    keywords = {name: 2 if name == "relay_block_size" else True, "relay_power": None if name == "passive" else 1}
    with pytest.raises(ValueError, match=name):
        tr.solve(tr.Network(H, G, **LEVELS, **keywords), solver)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"passive": True}, "no amplifier to limit: leave out relay_power"),
        ({"passive": True, "relay_power": None, "relay_antenna_power": 1}, "leave out relay_antenna_power"),
        ({"passive": True, "relay_power": None, "two_way": True}, "passive is for one-way"),
        ({"full_duplex": True, "two_way": True}, "full_duplex is for one-way"),
        ({"base_station": True, "two_way": True}, "base_station is for one-way"),
        ({"base_station": True, "source_power": [1, 2]}, "source_power limits the whole base_station"),
        ({"base_station": True, "source_antenna_power": [[1], [2]]}, "source_antenna_power limits the whole"),
        ({"base_station": True, "H": [H[0], H[1, :, :1]]}, "one set of antennas"),
        ({"relay_block_power": 1}, "give relay_block_size"),
        ({"relay_block_size": 4}, "must divide the 6"),
        ({"relay_block_size": [4, 1]}, "must add up to the 6"),
        ({"relay_block_size": [6, 0]}, "relay_block_size must be at least 1"),
        ({"relay_block_size": 3, "relay_block_power": [1, 1, 1]}, r"relay_block_power must broadcast to \(..., blocks"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(keywords, message):
    with pytest.raises(ValueError, match=message):
        tr.Network(**{"H": H, "G": G, "source_power": 1, "relay_power": 1} | keywords)


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [
        ("H", (10**14, 6, 2), "pairs must be at most"),
        ("H", (2, 10**14, 2), "agree on the relay antennas"),
        ("source_power", (10**14,), "source_power must broadcast"),
        ("relay_antenna_power", (10**14,), "relay_antenna_power must broadcast"),
        ("direct", (10**7, 10**7, 2, 2), "direct must broadcast"),
    ],
)
@pytest.mark.parametrize("view", [partial(np.broadcast_to, np.float32(1)), torch.ones(()).expand])
def test_a_view_that_no_memory_could_hold_is_refused_by_its_shape(view, name, shape, message):
    with pytest.raises(ValueError, match=message):
        tr.Network(**{"H": H, "G": G, "source_power": 1, "relay_power": 1, name: view(shape)})
