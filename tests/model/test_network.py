import copy
import pickle

import numpy as np
import pytest
import torch

import torchrelay as tr
from tests.transmission import gaussian, padded

rng = np.random.default_rng(0)
H, G = gaussian(rng, 5, 2, 6, 3), gaussian(rng, 5, 2, 4, 6)


def network(H=H, G=G, **keywords):
    return tr.Network(H, G, **{"source_power": 10, "relay_power": 100} | keywords)


@pytest.mark.parametrize(("two_way", "nodes"), [(False, 2), (True, 4)])
def test_defaults_and_shapes(two_way, nodes):
    net = network(two_way=two_way)
    assert (net.batch_shape, len(net), net.streams, net.two_way) == ((5,), 5, (3, 3), two_way)
    assert np.array_equal(net.source_power, np.full((5, nodes), 10))
    assert np.array_equal(net.destination_noise, np.ones((5, nodes)))
    assert np.array_equal(net.relay_noise, np.ones(5))
    assert "pairs=2, relay_antennas=6" in repr(net)


def test_no_batch_axes_and_an_empty_batch():
    single = network(H[0], G[0])
    assert single.batch_shape == ()
    with pytest.raises(TypeError, match="no length"):
        len(single)
    with pytest.raises(IndexError):
        single[0]
    assert len(network(H[:0], G[:0])) == 0


@pytest.mark.parametrize(
    "index", [1, -1, slice(1, None), (1, 2), (..., 3), (slice(None), [0, 4]), None, np.array([True, False, True])]
)
def test_batch_axes_broadcast_and_index_as_in_numpy(index):
    power = np.array([1.0, 2.0, 3.0])[:, None]
    net = network(H, G[0], relay_power=power)[index]
    draws = np.broadcast_to(np.arange(5), (3, 5))[index]
    assert net.batch_shape == draws.shape
    assert np.array_equal(net.H, H[draws])
    assert np.array_equal(net.G, G[0 * draws])
    assert np.array_equal(net.relay_power, np.broadcast_to(power, (3, 5))[index])
    assert net.source_power.shape == (*draws.shape, 2)


@pytest.mark.parametrize(
    ("H_type", "G_type", "expected"),
    [
        ("complex64", "float32", torch.complex64),
        ("float16", "float16", torch.complex64),
        ("complex64", "float64", torch.complex128),
        ("int32", "uint8", torch.complex128),
        (">c16", ">f4", torch.complex128),
        ("longdouble", "clongdouble", torch.complex128),
    ],
)
def test_the_channels_set_the_precision(H_type, G_type, expected):
    net = network(abs(H).astype(H_type), abs(G).astype(G_type), source_power=np.float64(3))
    assert (net.H.dtype, net.G.dtype, net.source_power.dtype) == (expected, expected, expected.to_real())
    assert np.array_equal(net.H, abs(H).astype(H_type))


def test_everything_follows_the_channels_device(device):
    tensor = torch.tensor(H, device=device)
    with torch.device("meta"):
        net = network(tensor, G, destination_noise=[1, 2])
    assert {x.device for x in vars(net).values() if isinstance(x, torch.Tensor)} == {tensor.device}


@pytest.mark.filterwarnings("error")
def test_views_of_arrays():
    field = np.zeros(G.shape, [("value", "c16"), ("flag", "u1")])
    field["value"] = G
    for view in (G[::-1], np.broadcast_to(G[0], G.shape), np.asfortranarray(G), field["value"]):
        assert np.array_equal(network(H, view).G, view)


def test_uneven_users_are_padded_with_zeros():
    ups, downs = [H[0, 0, :, :1], H[:, 1]], [G[:, 0], torch.tensor(G[:, 1, :2])]
    net = network(ups, downs)
    assert net.streams == (1, 2)
    assert np.array_equal(net.H[3], padded([ups[0], H[3, 1]]))
    assert np.array_equal(net.G[3], padded([G[3, 0], G[3, 1, :2]]))


@pytest.mark.parametrize("streams", [[1, 2], np.array([1, 2]), torch.tensor([1, 2])])
def test_streams_for_each_pair(streams):
    assert network(streams=streams).streams == (1, 2)


def test_a_list_of_powers_keeps_its_gradient():
    power = torch.tensor(2.0, requires_grad=True)
    network(source_power=[power, 3]).source_power.sum().backward()
    assert power.grad == 5


def test_whole_numbers_past_int64_are_numbers():
    assert network(relay_power=10**20).relay_power[0] == 1e20


def test_copies():
    net = network(two_way=True, streams=[1, 2])
    for other in (copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        assert torch.equal(tr.solve(other, tr.Naive()).mse, tr.solve(net, tr.Naive()).mse)


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        ({"H": H[0, 0]}, ValueError, r"H must have shape \(\.\.\., K, Nr, Ns\).*got \(6, 3\)"),
        ({"H": np.concatenate([H, H], 1)}, ValueError, "same number of pairs K, or 1 that all share"),
        ({"G": G.mT}, ValueError, r"relay antennas Nr, got H \(5, 2, 6, 3\) and G \(5, 2, 6, 4\)"),
        ({"H": [H[:, 0], H[:, 1, :4]]}, ValueError, r"relay antennas Nr, got H \(5, 6, 3\), \(5, 4, 3\) and"),
        ({"G": G[:4]}, ValueError, r"broadcast together, got H \(5,\), G \(4,\)"),
        ({"H": H[..., :0]}, ValueError, "source_antennas must be at least 1, got 0"),
        ({"H": np.broadcast_to(1.0, (2, 6, 300))}, ValueError, "source_antennas must be at most 256, got 300"),
        ({"H": []}, ValueError, "one matrix for each pair"),
        ({"H": "H.mat"}, TypeError, r"H must hold numbers, got 'H\.mat'"),
        ({"H": torch.tensor(H), "G": torch.tensor(G, device="meta")}, ValueError, "one device"),
        ({"source_power": 0}, ValueError, "source_power must be positive.*got 0"),
        ({"source_power": [1, 2, 3]}, ValueError, r"source_power must broadcast to \(\.\.\., 2\).*\(3,\)"),
        ({"source_power": [1, 2], "two_way": True}, ValueError, "2K nodes"),
        ({"source_power": [[1, 2], [3]]}, ValueError, "source_power must be a rectangular"),
        ({"relay_power": -3}, ValueError, "relay_power must be positive.*not dB.*got -3"),
        ({"relay_power": None}, TypeError, "relay_power is required"),
        ({"relay_noise": np.inf}, ValueError, "relay_noise.*got inf"),
        ({"relay_noise": 1j}, TypeError, "relay_noise must be real"),
        ({"destination_noise": [1, np.nan]}, ValueError, "destination_noise.*got nan"),
        ({"H": H.astype("c8"), "G": G.astype("c8"), "relay_noise": 1e-60}, ValueError, "float32.*got 1e-60"),
        ({"streams": 4}, ValueError, "streams must not exceed.*got 4 for pair 0"),
        ({"streams": 0}, ValueError, "streams must be at least 1, got 0"),
        ({"streams": 1.5}, TypeError, r"streams must be an integer, got 1\.5"),
        ({"streams": [1]}, ValueError, "each of the 2 pairs"),
        ({"two_way": "no"}, TypeError, "two_way must be True or False, got 'no'"),
    ],
)
def test_bad_arguments_are_named(bad, error, message):
    with pytest.raises(error, match=message):
        network(**bad)


def test_sizes_past_the_limits_are_refused_before_any_copy():
    with pytest.raises(ValueError, match="relay_antennas must be at most 4096"):
        network(torch.ones(1).expand(10**6, 2, 10**5, 2), torch.ones(1).expand(10**6, 2, 2, 10**5))
