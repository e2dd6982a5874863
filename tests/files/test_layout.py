import itertools
import re
import warnings

import numpy as np
import pytest

import torchrelay as tr
from tests.files import writers
from tests.files.writers import channels, matlab_order

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def load(tmp_path):
    def load(H, G, **options):
        writers.npz(tmp_path / "channels.npz", {"H": H, "G": G})
        return tr.load_channels(tmp_path / "channels.npz", **options)

    return load


def same(loaded, expected):
    return all(np.array_equal(x.numpy(), y) for x, y in zip(loaded, expected, strict=True))


@pytest.mark.parametrize(("order", "letters"), [(np.asarray, "nkrc"), (matlab_order, "rckn")])
def test_no_size_is_misread_in_either_usual_order(load, order, letters):
    for sizes in itertools.product([1, 2, 3], repeat=5):
        expected = channels(*sizes)
        stored = [order(x) for x in expected]
        with warnings.catch_warnings(action="ignore"):
            try:
                loaded = load(*stored)
            except ValueError as error:
                assert "more than one way" in str(error)
                offered = [load(*stored, layout=layout) for layout in re.findall(r"layout=(\w+)", str(error))]
                assert any(not same(reading, expected) for reading in offered), sizes
                assert any(same(reading, expected) for reading in offered), sizes
                loaded = load(*stored, layout=letters)
        assert same(loaded, expected), sizes


def test_every_order_of_the_axes_can_be_spelled(load):
    expected = channels()
    for axes in itertools.permutations(range(4)):
        layout = "".join("nkrc"[axis] for axis in axes)
        assert same(load(*(x.transpose(axes) for x in expected), layout=layout), expected)


def test_extra_axes_become_realizations_with_n_slowest(load):
    expected = channels(draws=24)
    stored = [x.reshape(4, 3, 2, *x.shape[1:]).transpose(4, 5, 1, 3, 2, 0) for x in expected]
    with pytest.raises(ValueError, match="neither"):
        load(*stored)
    assert same(load(*stored, layout="rcsksn"), expected)


def test_each_hop_may_have_its_own_layout(load):
    H, G = channels()
    assert same(load(H, G.swapaxes(-1, -2), layout="nkrc/nkcr"), (H, G))


def test_where_both_orders_fit_the_message_gives_the_choice(load):
    H, G = channels(2, 2, 4, 4, 4)
    with pytest.raises(
        ValueError, match=r"H \(2, 2, 4, 4\) and G \(2, 2, 4, 4\).*layout=nkrc.*Nr=4.*layout=rckn.*Nr=2"
    ):
        load(H, G)
    assert same(load(H, G, layout="batch_first"), (H, G))
    assert same(load(H, G, layout="matlab"), [x.transpose(3, 2, 0, 1) for x in (H, G)])


def test_where_no_order_fits_the_message_shows_the_shapes(load):
    H, G = channels()
    with pytest.raises(ValueError, match=r"H \(5, 2, 6, 3\) and G \(4, 2, 4, 6\) fit neither.*layout"):
        load(H, G[:4])
    for layout in ("matlab", "krc"):
        with pytest.raises(ValueError, match=f"do not fit layout={layout}"):
            load(H, G, layout=layout)


def test_one_matrix_for_each_hop(load):
    H, G = channels(1, 1)
    assert same(load(H[0, 0], G[0, 0]), (H, G))


def test_batch_first_with_a_dropped_source_antenna_axis(load):
    H, G = channels(sources=1)
    assert same(load(H[..., 0], G), (H, G))


@pytest.mark.parametrize(("order", "other"), [(np.asarray, "nrc"), (matlab_order, "rcn")])
def test_a_third_axis_is_never_guessed_in_silence(load, order, other):
    expected = channels(draws=1)
    with pytest.warns(UserWarning, match=f"K=2.*2 realizations of one pair, set layout={other}"):
        assert same(load(*(order(x[0]) for x in expected)), expected)

    expected = channels(draws=50, pairs=1)
    with pytest.raises(ValueError, match=f"more than one way.*layout={other}"):
        load(*(order(x[:, 0]) for x in expected))
    assert same(load(*(order(x[:, 0]) for x in expected), layout=other), expected)

    expected = channels(draws=300, pairs=1)
    assert same(load(*(order(x[:, 0]) for x in expected)), expected)


def test_matlab_arrays_with_reversed_axes_are_warned_of(load):
    expected = channels(sources=3, relay=9, destinations=3)
    stored = [matlab_order(x).T for x in expected]
    with pytest.warns(UserWarning, match="transposed: set layout=nkcr"):
        load(*stored)
    assert same(load(*stored, layout="nkcr"), expected)


def test_swapped_pairs_and_realizations_are_warned_of(load):
    with pytest.warns(UserWarning, match="K=50.*swapped"):
        load(*(x.swapaxes(0, 1) for x in channels(draws=50)))


@pytest.mark.parametrize("layout", ["", "nprc", "nkr", "nnrc", "MATLAB", "rc/rc/rc", "rc/", 3])
def test_a_misspelled_layout(load, layout):
    with pytest.raises(ValueError, match=r"layout must be .* got"):
        load(*channels(), layout=layout)
