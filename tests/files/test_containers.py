"""Lists, cells, numbered variables, struct arrays and separate parts."""

import re

import numpy as np
import pytest
import torch

import torchrelay as tr
from tests.files import writers
from tests.files.outcomes import same
from tests.files.writers import StructArray, channels, matlab_order

pytestmark = pytest.mark.filterwarnings("error")
H, G = HOPS = channels(pairs=3)


def named(convert, hops=HOPS):
    return {name: convert(x) for name, x in zip("HG", hops, strict=True)}


def grid(x):
    """`X{k, n}`."""
    return writers.object_array([matrix for user in x.swapaxes(0, 1) for matrix in user]).reshape(x.shape[1::-1])


@pytest.mark.parametrize("write", [writers.mat5, writers.mat7, writers.mat73, writers.pt])
@pytest.mark.parametrize(("order", "draws", "users"), [(np.asarray, "krc", "nrc"), (matlab_order, "rck", "rcn")])
def test_a_list_stays_one_of_users_until_the_layout_says_otherwise(path, write, order, draws, users):
    write(path, named(lambda x: [order(draw) for draw in x]))
    as_users = [x.swapaxes(0, 1) for x in HOPS]
    with pytest.warns(UserWarning, match=f"read with layout={users}.*5 realizations of 3 pairs, set layout={draws}"):
        assert same(tr.load_channels(path), as_users)
    assert same(tr.load_channels(path, layout=draws), HOPS)
    assert same(tr.load_channels(path, pairs=3), HOPS)
    for layout in (users, "nkrc" if users == "nrc" else "rckn"):
        assert same(tr.load_channels(path, layout=layout), as_users)


def test_octaves_hdf5_has_no_custom_to_settle_a_list(path):
    writers.octave_hdf5(path, named(lambda x: list(map(matlab_order, x))))
    with pytest.raises(ValueError, match=r"more than one way.*layout=rcn.*layout=rck"):
        tr.load_channels(path)
    assert same(tr.load_channels(path, layout="rck"), HOPS)


def test_entries_that_fit_a_layout_with_and_without_its_k(path):
    expected = channels(2, 3, 1, 1, 3)
    writers.pt(path, named(list, expected))
    with pytest.warns(UserWarning, match=r"read with layout=rc .*set layout=krc pairs=3"):
        assert same(tr.load_channels(path, layout="krc"), [x[None, ..., 0] for x in expected])
    assert same(tr.load_channels(path, layout="krc", pairs=3), expected)


@pytest.mark.parametrize("layout", [None, "matlab", "rck", "rckn"])
def test_a_row_of_bare_matrices_may_be_users_or_realizations(path, layout):
    expected = channels(pairs=1)
    writers.mat5(path, named(lambda x: list(x[:, 0]), expected))
    as_users = [x.swapaxes(0, 1) for x in expected]
    with pytest.warns(UserWarning, match=r"read with layout=rc .*one pair, set layout=rc pairs=1"):
        assert same(tr.load_channels(path, layout=layout), as_users)
    assert same(tr.load_channels(path, layout="rc"), as_users)
    assert same(tr.load_channels(path, layout="rc", pairs=1), expected)


def test_a_list_too_long_for_users_holds_realizations(path):
    expected = channels(draws=257)
    writers.mat5(path, named(list, expected))
    assert same(tr.load_channels(path), expected)


def test_a_list_of_batches(path):
    expected = channels(draws=6)
    writers.pt(path, named(lambda x: np.split(x, 2), expected))
    assert same(tr.load_channels(path, layout="nkrc"), expected)


@pytest.mark.parametrize("write", writers.MATLAB)
def test_a_grid_of_cells(path, write):
    write(path, named(grid))
    with pytest.raises(ValueError, match=r"more than one way.*layout=rckn.*layout=rcnk"):
        tr.load_channels(path)
    assert same(tr.load_channels(path, layout="rckn"), HOPS)


@pytest.mark.parametrize("write", writers.NESTING)
def test_uneven_users_show_which_axis_of_nested_lists_counts_them(path, write):
    write(path, {"H": [[draw[k, :, : k + 1] for k in range(3)] for draw in H], "G": [list(draw) for draw in G]})
    ups, downs = tr.load_channels(path)
    assert same(ups + downs, [*(H[:, k, :, : k + 1] for k in range(3)), *G.swapaxes(0, 1)])
    with pytest.raises(ValueError, match=r"do not fit layout=rckn.*set layout=rcnk"):
        tr.load_channels(path, layout="rckn")


@pytest.mark.parametrize(("spelling", "first"), [("{}{}", 1), ("{}_{}", 0), ("{}{:02}", 1)])
def test_numbered_variables_go_by_their_numbers(path, spelling, first):
    expected = channels(pairs=11)
    users = {
        spelling.format(name, k + first): x[:, k] for name, x in named(np.asarray, expected).items() for k in range(11)
    }
    writers.npz(path, dict(sorted(users.items())))
    with pytest.raises(ValueError, match=r"more than one way.*layout=nrc.*layout=krc"):
        tr.load_channels(path)
    assert same(tr.load_channels(path, layout="nrc"), expected)


def test_a_gap_in_the_numbers(path):
    writers.npz(path, {f"{name}{k}": x[:, 0] for name, x in named(np.asarray).items() for k in (1, 3)})
    with pytest.raises(ValueError, match="numbered 1, 3, and not from 0 or 1 without a gap"):
        tr.load_channels(path, layout="nrc")


def users():
    return StructArray({"H": matlab_order(H[:, k]), "G": matlab_order(G[:, k]), "power": np.eye(1)} for k in range(3))


@pytest.mark.parametrize("write", writers.NESTING)
@pytest.mark.parametrize("container", [StructArray, list])
def test_the_fields_of_a_struct_array_or_of_a_list_of_structs(path, write, container):
    write(path, {"run": {"user": container(users())}})
    with pytest.raises(ValueError, match=r"run\.user\.H .*more than one way.*layout=rcn.*layout=rck"):
        tr.load_channels(path)
    assert same(tr.load_channels(path, layout="rcn"), HOPS)


def test_a_saved_list_of_dicts(path):
    writers.pt(path, [{"H": up, "G": down} for up, down in zip(H, G, strict=True)])
    assert same(tr.load_channels(path, layout="krc"), HOPS)


def test_a_saved_list_of_tuples(path):
    torch.save([tuple(map(torch.tensor, draw)) for draw in zip(H, G, strict=True)], path)
    with pytest.raises(ValueError, match=r"shapes fit h_name='\*\.0' g_name='\*\.1'"):
        tr.load_channels(path)
    assert same(tr.load_channels(path, h_name="*.0", g_name="*.1", layout="krc"), HOPS)


@pytest.mark.parametrize("write", writers.NESTING)
def test_a_struct_array_inside_each_struct(path, write):
    draws = [StructArray({"H": H[n, k], "G": G[n, k]} for k in range(3)) for n in range(5)]
    write(path, {"trial": StructArray({"user": draw} for draw in draws)})
    assert same(tr.load_channels(path, layout="rcnk"), HOPS)


@pytest.mark.parametrize(("write", "key"), [(writers.pt, int), (writers.hdf5, "user{}".format)])
def test_a_struct_of_numbered_fields_is_a_list(path, write, key):
    write(path, named(lambda x: {key(k): x[:, k] for k in (2, 0, 1)}))
    assert same(tr.load_channels(path, layout="nrc"), HOPS)


@pytest.mark.parametrize("write", writers.NESTING)
@pytest.mark.parametrize("container", [StructArray, list])
def test_an_index_chooses_the_cell_of_each_hop(path, write, container):
    write(path, {"ds": [{"user": container({"channel": user} for user in x.swapaxes(0, 1))} for x in HOPS]})
    for up, down in (("ds{1}", "ds{2}"), ("ds[0]", "ds[1]")):
        names = {"h_name": f"{up}.user.channel", "g_name": f"{down}.user.channel"}
        assert same(tr.load_channels(path, **names, layout="nrc"), HOPS)
    one = tr.load_channels(path, h_name="ds{1}.user(3).channel", g_name="ds{2}.user{2}.channel", layout="nrc")
    assert same(one, (H[:, 2:], G[:, 1:2]))
    for name in ("ds{0}", "ds{3}", "ds[2]", "ds{2,2}", "ds{1}.user(4)", "ds.user{1}", "ds{1}.user(1).channel(1)"):
        with pytest.raises(ValueError, match=f"there is no {re.escape(name)} in .*counts from 1"):
            tr.load_channels(path, h_name=name)


@pytest.mark.parametrize("write", writers.MATLAB)
def test_an_index_into_a_grid_counts_as_in_matlab(path, write):
    write(path, named(grid))
    assert same(tr.load_channels(path, h_name="H{2, 4}", g_name="G{5}"), (H[3:4, 1:2], G[1:2, 1:2]))


@pytest.mark.parametrize(
    ("saved", "h_name", "g_name"),
    [
        ([G, H], "[1]", "{1}"),
        ({"hops": [[G, H]]}, "hops[0][1]", "hops[0][0]"),
        ({"hops": {1: H, 2: G}}, "hops[1]", "hops[2]"),
        ({"run": {"x[1]": H, "x": [G, G]}}, "x[1]", "x[0]"),
    ],
)
def test_an_index_into_a_pt_file(path, saved, h_name, g_name):
    writers.pt(path, saved)
    assert same(tr.load_channels(path, h_name=h_name, g_name=g_name), HOPS)


def test_hops_that_are_named_the_other_way_round(path):
    writers.npz(path, {"G": H, "H": G})
    with pytest.raises(ValueError, match=r"If G \(5, 3, 6, 3\) is the hop to the relay, set h_name=G g_name=H"):
        tr.load_channels(path)


def test_numbered_groups_are_joined_only_on_request(path):
    writers.hdf5(path, {f"user{k + 1}": {"H": H[:, k], "G": G[:, k]} for k in range(3)})
    with pytest.raises(ValueError, match=r"several variables match 'H'.*user\*\.H.*user1\.H"):
        tr.load_channels(path)
    assert same(tr.load_channels(path, h_name="user*.H", g_name="user*.G", layout="nrc"), HOPS)


@pytest.mark.parametrize("write", writers.MATLAB)
def test_the_leftovers_of_a_loop_are_read_with_a_warning(path, write):
    write(path, {"user": users(), "H": H[-1, -1], "G": G[-1, -1]})
    with pytest.warns(UserWarning, match=r"as with h_name=H g_name=G.*set h_name=user\.H g_name=user\.G"):
        assert same(tr.load_channels(path), (H[-1:, -1:], G[-1:, -1:]))
    assert same(tr.load_channels(path, h_name="H", g_name="G"), (H[-1:, -1:], G[-1:, -1:]))
    assert same(tr.load_channels(path, h_name="user.H", g_name="user.G", layout="rcn"), HOPS)


@pytest.mark.parametrize(
    "spellings",
    [("{}_real", "{}_imag"), ("{}Re", "{}Im"), ("{}r", "{}i"), ("real_{}", "imag_{}"), ("{}.real", "{}.imaginary")],
)
def test_parts_in_two_variables(path, spellings):
    real, imag = spellings
    parts = {real.format(x): y for x, y in named(np.real).items()} | {
        imag.format(x): y for x, y in named(np.imag).items()
    }
    writers.npz(path, parts | {"h": np.ones(1)})
    assert same(tr.load_channels(path), HOPS)


@pytest.mark.parametrize("imag", ["{}_imag", "{}Im", "{}i", "imag_{}"])
def test_imaginary_parts_beside_a_real_hop_keep_that_reading_with_a_warning(path, imag):
    writers.npz(path, named(np.real) | {imag.format(x): y for x, y in named(np.imag).items()})
    h_name, g_name = (f"{x}+{imag.format(x)}" for x in "HG")
    with pytest.warns(UserWarning) as caught:
        assert same(tr.load_channels(path), (H.real, G.real))
    assert f"h_name={h_name} to join" in str(caught[0].message) and f"g_name={g_name} to join" in str(caught[1].message)
    assert same(tr.load_channels(path, h_name="H", g_name="G"), (H.real, G.real))
    assert same(tr.load_channels(path, h_name=h_name, g_name=g_name), HOPS)


def test_imaginary_parts_beside_real_fields_are_refused(path):
    each = [{"H": H[:, k].real, "H_im": H[:, k].imag, "G": G[:, k]} for k in range(3)]
    writers.pt(path, {"user": each})
    with pytest.raises(ValueError, match=r"Set h_name=user\.H\+H_im to join"):
        tr.load_channels(path, layout="nrc")
    assert same(tr.load_channels(path, layout="nrc", h_name="user.H+H_im"), HOPS)


def test_imaginary_parts_beside_numbered_variables_are_joined(path):
    parts = {f"H{k}{end}": part(H[:, k]) for k in range(3) for end, part in (("", np.real), ("_imag", np.imag))}
    writers.npz(path, parts | {f"G{k}": G[:, k] for k in range(3)})
    assert same(tr.load_channels(path, layout="nrc"), HOPS)


def test_parts_of_numbered_variables_and_of_lists(path):
    parts = {f"H{k}_{part}": getattr(H[:, k], part) for k in range(3) for part in ("real", "imag")}
    writers.mat5(path, parts | {f"G_{part}": list(getattr(G, part).swapaxes(0, 1)) for part in ("real", "imag")})
    assert same(tr.load_channels(path, layout="nrc"), HOPS)


@pytest.mark.parametrize("parts", [{"H_r": H, "H_i": H}, {"H_real": H.real}, {"H_real": H.real, "H_imag": H.imag[:1]}])
def test_what_only_looks_like_parts_is_not_joined(path, parts):
    writers.mat7(path, parts | {"G": G})
    with pytest.raises(ValueError, match=f"there is no variable 'H'.*{next(iter(parts))}"):
        tr.load_channels(path)


def test_a_workspace_lists_its_channels_first_and_quotes_their_names(path):
    writers.npz(path, {f"a{letter}": np.eye(9) for letter in "abcdefghijklmnopqrstuvwxyz"} | {"to relay": H, "up$": G})
    with pytest.raises(ValueError, match=r"Found up\$: array.*to relay.*, az\. .*h_name='to relay' g_name='up\$'$"):
        tr.load_channels(path)


def test_too_many_cells_are_refused_before_they_are_listed(path):
    torch.save({"H": [[torch.ones(1, 1)] * 2000] * 2000, "G": torch.ones(1, 1)}, path)
    with pytest.raises(ValueError, match="4,000,000 entries, past the limit of 1,048,576"):
        tr.load_channels(path)
