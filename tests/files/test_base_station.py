"""Files that hold a base station's channel, a channel for each user, and the direct links."""

import re

import numpy as np
import pytest

import torchrelay as tr
from tests.files import writers
from tests.files.outcomes import attempt, same

pytestmark = pytest.mark.filterwarnings("error")
DOWN = {"h_name": "H", "g_name": "h", "direct_name": "d"}
UP = {"h_name": "h", "g_name": "H", "direct_name": "d"}


def draw(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)) @ [1, 1j]


def study(draws=5, antennas=6, users=3):
    """With a column for each user, and ten elements."""
    return {"H": draw(draws, 10, antennas), "h": 2 * draw(draws, 10, users), "d": draw(draws, antennas, users)}


STUDY = study()
THETA = np.diag(draw(10))
STORAGES = {
    "one draw": (lambda x: x[0], "{}", 1),
    "batch first": (lambda x: x, "n{}", 5),
    "matlab": (lambda x: x.transpose(1, 2, 0), "{}n", 5),
}


def assert_signal(loaded, channels, uplink, conjugate, draws):
    """Each user's whole channel is the one that a paper writes."""
    H, G, direct = (x.numpy() for x in loaded)
    _, antennas, users = channels["d"].shape
    shapes = [(1, 10, antennas), (users, 1, 10), (users, 1, 1, antennas)]
    shapes = [(users, 10, 1), (1, antennas, 10), (1, users, antennas, 1)] if uplink else shapes
    assert [x.shape for x in (H, G, direct)] == [(draws, *shape) for shape in shapes]
    whole = (G[:, :, None] @ THETA @ H[:, None] + direct).reshape(draws, users, antennas)
    turn = (lambda x: x.conj().T) if conjugate else np.transpose
    for n, k in np.ndindex(draws, users):
        station, h, d = channels["H"][n], channels["h"][n, :, k], channels["d"][n, :, k]
        assert np.allclose(
            whole[n, k], turn(station) @ THETA @ h + d if uplink else turn(h) @ THETA @ station + turn(d)
        )


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(("names", "layout"), [(DOWN, "rc/ck*/ck*"), (UP, "rk/cr*/rj")])
def test_names_alone_read_plain_transposes_and_say_so(path, storage, names, layout):
    store, form, draws = STORAGES[storage]
    writers.mat5(path, {name: store(x) for name, x in STUDY.items()})
    layout = re.sub("[a-z]+", lambda letters: form.format(letters[0]), layout)
    plain, conjugated = (layout.replace("*", mark) for mark in "TH")
    unmarked = layout.replace("*", "")
    for given in (None, unmarked, unmarked.rpartition("/")[0]):
        with pytest.warns(tr.ChannelFileWarning, match=f"Nothing was conjugated.*={plain},.*set layout={conjugated}"):
            assert_signal(tr.load_channels(path, **names, layout=given), STUDY, names is UP, False, draws)
    assert_signal(tr.load_channels(path, **names, layout=plain), STUDY, names is UP, False, draws)
    assert_signal(tr.load_channels(path, **names, layout=conjugated), STUDY, names is UP, True, draws)


@pytest.mark.parametrize(("names", "link"), [(DOWN, "a downlink to"), (UP, "an uplink from")])
def test_a_single_user_is_not_taken_for_the_base_station(path, names, link):
    channels = study(1, users=1)
    writers.mat5(path, {name: x[0] for name, x in channels.items()})
    with pytest.warns(tr.ChannelFileWarning, match=f"That is one realization of {link} one user"):
        assert_signal(tr.load_channels(path, **names), channels, names is UP, False, 1)


@pytest.mark.parametrize("uplink", [False, True])
def test_a_network_takes_the_file_and_has_the_papers_rates(path, uplink):
    station, h, d = (STUDY[name][0] for name in "Hhd")
    writers.mat5(path, {"H": station, "h": h, "d": d})
    options = UP | {"layout": "rk/crH/rj"} if uplink else DOWN | {"layout": "rc/ckH/ckH"}
    H, G, direct = tr.load_channels(path, **options)
    network = tr.Network(H, G, direct=direct, source_power=1, passive=True, base_station=not uplink, streams=1)
    design = tr.solve(network, tr.Naive())
    theta, B = np.diag(design.F.flatten().numpy()), design.B[0, ..., 0].numpy().T
    if uplink:
        heard = (station.conj().T @ theta @ h + d) * B
        rates = -np.log2(np.linalg.inv(heard.conj().T @ heard + np.eye(3)).diagonal().real)
    else:
        gains = abs((h.conj().T @ theta @ station + d.conj().T) @ B) ** 2
        rates = np.log2(1 + gains.diagonal() / (1 + gains.sum(1) - gains.diagonal()))
    assert np.allclose(tr.rate(network, design.B, design.F)[0], rates)


def test_without_names_the_error_gives_them(path):
    writers.npz(path, {name: x[0] for name, x in STUDY.items()})
    with pytest.raises(ValueError, match="fit h_name=H g_name=h direct_name=d, or h_name=h g_name=H direct_name=d"):
        tr.load_channels(path)
    with pytest.raises(ValueError, match=r"a downlink to 3 users, set layout=rc/ckT .*, or layout=rc/ckH for conj"):
        tr.load_channels(path, h_name="H", g_name="h")


@pytest.mark.parametrize(("antennas", "users", "said"), [(4, 4, "more than one way"), (2, 4, "an uplink from 2 users")])
def test_where_the_shapes_do_not_show_the_direction_the_message_offers_the_downlink(path, antennas, users, said):
    channels = study(5, antennas, users)
    writers.npz(path, channels)
    message = attempt(path, **DOWN)[1]
    assert said in message and "layout=nrc/nckH/nckH" in message
    assert_signal(tr.load_channels(path, **DOWN, layout="nrc/nckH/nckH"), channels, False, True, 5)


@pytest.mark.parametrize(
    ("change", "draws"),
    [
        ({"d": STUDY["d"].swapaxes(1, 2)}, 5),
        ({name: x.swapaxes(1, 2) for name, x in STUDY.items()}, 5),
        ({"H": STUDY["H"][0]} | {name: list(STUDY[name][0].T[..., None]) for name in "hd"}, 1),
    ],
    ids=["direct links as rows", "all as rows", "a cell for each user"],
)
def test_other_ways_to_store_a_downlink(path, change, draws):
    writers.mat5(path, STUDY | change)
    with pytest.warns(tr.ChannelFileWarning, match="That is .* a downlink to 3 users"):
        assert_signal(tr.load_channels(path, **DOWN), STUDY, False, False, draws)


def test_one_station_for_all_draws_needs_a_layout(path):
    """The first axis of `h` and `d` could as well count users."""
    writers.mat5(path, STUDY | {"H": STUDY["H"][0]})
    with pytest.raises(ValueError, match=r"more than one way.*layout=rc/nckH/nckH"):
        tr.load_channels(path, **DOWN)
    loaded = tr.load_channels(path, **DOWN, layout="rc/nckH/nckH")
    assert_signal(loaded, STUDY | {"H": STUDY["H"][[0] * 5]}, False, True, 5)


@pytest.mark.parametrize("pairs", [(1, 3), (3, 1)])
@pytest.mark.parametrize("matlab", [False, True])
def test_the_shapes_of_a_network_with_a_shared_hop_need_no_options(path, pairs, matlab):
    expected = draw(5, pairs[0], 10, 6), draw(5, pairs[1], 2, 10), draw(5, pairs[1], pairs[0], 2, 6)
    stored = [np.moveaxis(x, [0, -2, -1], [-1, 0, 1]) if matlab else x for x in expected]
    writers.npz(path, dict(zip("HGD", stored, strict=True)))
    assert same(tr.load_channels(path, direct_name="D"), expected)


def test_uneven_users_each_list_the_station(path):
    H, G, D = draw(10, 6), [draw(1, 10), draw(2, 10)], [draw(1, 6), draw(2, 6)]
    writers.mat5(path, {"H": H, "G": G, "D": D})
    ups, downs, direct = tr.load_channels(path, layout="rc/rck/rckT", direct_name="D")
    assert same(ups + downs, [x[None] for x in (H, H, *G)])
    assert same([direct], [np.stack([np.vstack([D[0], np.zeros(6)]), D[1]])[None, :, None]])


def test_a_shared_hop_may_be_stacked_users(path):
    H, G = draw(10, 6), draw(3, 2, 10)
    writers.npz(path, {"H": H, "G": G})
    with pytest.warns(tr.ChannelFileWarning, match="layout=rc/krcT.*stacked users, set layout=rc/krc pairs=3"):
        assert same(tr.load_channels(path, layout="rc/krc"), (H[None, None], G[None]))


def test_any_hop_can_be_conjugated(path):
    H, G = writers.channels()
    writers.npz(path, {"H": H, "G": G.conj().swapaxes(-1, -2)})
    assert same(tr.load_channels(path, layout="nkrc/nkcrH"), (H, G))


def test_conjugation_is_never_guessed_for_the_direct_links(path):
    with pytest.raises(ValueError, match="needs a third part for the direct links"):
        tr.load_channels(path, **DOWN, layout="rc/ckH")


def test_direct_links_that_do_not_fit_a_downlink(path):
    writers.npz(path, STUDY | {"d": draw(5, 6, 2)})
    with pytest.raises(ValueError, match="needs K x 1 matrices of Nd x Ns"):
        tr.load_channels(path, **DOWN, layout="nrc/nckT/nckT")
