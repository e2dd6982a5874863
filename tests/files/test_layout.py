import itertools
import warnings

import numpy as np
import pytest

import torchrelay as tr
from tests.files import writers
from tests.files.outcomes import offered_options, same
from tests.files.writers import channels, matlab_order

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def load(tmp_path):
    def load(H, G, **options):
        writers.npz(tmp_path / "channels.npz", {"H": H, "G": G})
        return tr.load_channels(tmp_path / "channels.npz", **options)

    return load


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
                offered = [load(*stored, **options) for options in offered_options(error)]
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
    with pytest.warns(UserWarning, match=r"K=50.*swapped"):
        load(*(x.swapaxes(0, 1) for x in channels(draws=50)))


@pytest.mark.parametrize(
    "layout", ["", "nprc", "nkr", "nnrc", "MATLAB", "rc/rc/rc", "rc/", "zzrc", "nkc/nkr", "mrc", "kjrc", 3]
)
def test_a_misspelled_layout(load, layout):
    with pytest.raises(ValueError, match=r"layout must be .* got"):
        load(*channels(), layout=layout)


@pytest.mark.parametrize(("axis", "layout"), [(0, "znkrc"), (1, "nzkrc"), (2, "nkzrc"), (4, "nkrcz")])
def test_real_and_imaginary_parts_on_an_axis(load, axis, layout):
    expected = channels(pairs=3)
    stored = [np.stack([x.real, x.imag], axis) for x in expected]
    with pytest.raises(ValueError, match=f"imaginary parts on an axis, set layout={layout}"):
        load(*stored)
    assert same(load(*stored, layout=layout), expected)


def test_parts_that_pass_for_two_pairs_keep_that_reading_with_a_warning(load):
    expected = channels(pairs=1)
    stored = [np.concatenate([x.real, x.imag], 1) for x in expected]
    with pytest.warns(UserWarning, match=r"read with layout=nkrc.*imaginary parts on an axis, set layout=nzrc"):
        assert same(load(*stored), stored)
    assert same(load(*stored, layout="nkrc"), stored)
    assert same(load(*stored, layout="nzrc"), expected)


@pytest.mark.parametrize("stored", [channels(draws=2), [x.real for x in channels(draws=3)]])
def test_z_must_be_two_real_parts(load, stored):
    with pytest.raises(ValueError, match="z must have length 2, in an array of real numbers"):
        load(*stored, layout="zkrc")


@pytest.mark.parametrize(("order", "layout"), [((0, 1, 2), "nkr/nkc"), ((2, 1, 0), "rkn/ckn")])
def test_squeezed_single_antenna_users(load, order, layout):
    expected = channels(sources=1, destinations=1)
    stored = [x.squeeze().transpose(order) for x in expected]
    with pytest.raises(ValueError, match=f"single-antenna users whose antenna axis was dropped, set layout={layout}"):
        load(*stored)
    assert same(load(*stored, layout=layout), expected)


@pytest.mark.parametrize("fixed", [0, 1])
@pytest.mark.parametrize("order", [lambda x: x, lambda x: x[0] if len(x) == 1 else x, matlab_order])
def test_a_fixed_hop_goes_with_every_realization_of_the_other(load, fixed, order):
    hops = list(channels())
    hops[fixed] = hops[fixed][:1]
    loaded = load(*map(order, hops))
    assert same(loaded, [np.broadcast_to(x, (5, *x.shape[1:])) for x in hops])
    assert all(x.is_contiguous() for x in loaded)


def test_a_hop_that_may_be_fixed_or_squeezed_is_refused(load):
    H, G = channels(draws=6, pairs=6, destinations=1)
    with pytest.raises(ValueError, match=r"one G for all, set layout=nkrc/krc.*layout=nkrc/nkc"):
        load(H, G[:, :, 0])


def test_a_hop_that_may_be_fixed_or_stacked_is_refused(load):
    H, G = channels(draws=1, pairs=5)
    with pytest.raises(
        ValueError, match=r"one H for all, set layout=rc/nrc .*stacked users, set layout=rc/krc pairs=5"
    ):
        load(np.hstack(H[0]), G[0])
    assert same(load(np.hstack(H[0]), G[0], layout="rc/krc", pairs=5), (H, G))


def test_one_stacked_hop_beside_one_with_an_axis_of_pairs(load):
    H, G = channels(draws=7, pairs=2)
    with pytest.raises(ValueError, match="set layout=nrc/nkrc pairs=2"):
        load(stacked(H, G)[0], G)
    assert same(load(stacked(H, G)[0], G, pairs=2), (H, G))


def stacked(H, G):
    return np.concatenate(H.swapaxes(0, 1), -1), np.concatenate(G.swapaxes(0, 1), -2)


@pytest.mark.parametrize("order", [np.asarray, matlab_order])
@pytest.mark.parametrize("draws", [1, 3, 7, 300])
def test_stacked_users_are_split_by_pairs_and_never_pass_in_silence(load, order, draws):
    expected = channels(draws, 3, 2, 5, 3)
    stored = [order(x) for x in stacked(*expected)]
    with pytest.raises((ValueError, UserWarning), match=r"stacked.*pairs=3"):
        load(*stored)
    assert same(load(*stored, pairs=3, layout="nrc" if order is np.asarray else "rcn"), expected)
    with warnings.catch_warnings(action="ignore" if draws == 3 else "error"):
        assert same(load(*stored, pairs=3), expected)


def test_pairs_may_repeat_what_an_axis_says_but_not_contradict_it(load):
    assert same(load(*channels(), pairs=2), channels())
    with pytest.raises(ValueError, match=r"do not fit pairs=3.*multiples of 3.*layout=nkrc"):
        load(*channels(), pairs=3)
    with pytest.raises(ValueError, match="pairs must be at least 1"):
        load(*channels(), pairs=0)


def test_pairs_that_may_split_or_count_an_axis_split_with_a_warning(load):
    expected = channels(2, 2, 1, 5, 2)
    with pytest.warns(UserWarning, match=r"read with layout=nrc pairs=2.*set layout=krc"):
        assert same(load(*stacked(*expected), pairs=2), expected)


def test_a_stack_past_the_antenna_limit_is_told_to_split(load):
    expected = channels(1, 3, 100, 2, 1)
    stored = [x[0] for x in stacked(*expected)]
    with pytest.raises(ValueError, match=r"source_antennas must be at most 256.*pairs=3"):
        load(*stored)
    assert same(load(*stored, pairs=3), expected)
