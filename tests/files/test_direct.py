import numpy as np
import pytest

import torchrelay as tr
from tests.files import writers
from tests.files.outcomes import same
from tests.files.writers import channels, matlab_order

pytestmark = pytest.mark.filterwarnings("error")
H, G = channels()
D = np.arange(5 * 2 * 2 * 4 * 3).reshape(5, 2, 2, 4, 3) * (1 + 2j)


def test_direct_links_come_only_when_asked_for(path):
    writers.npz(path, {"H": H, "G": G, "direct": D})
    assert same(tr.load_channels(path), (H, G))
    assert same(tr.load_channels(path, direct_name="direct"), (H, G, D))


def test_in_matlab_order_the_destination_still_comes_before_the_source(path):
    writers.mat5(path, {"H": matlab_order(H), "G": matlab_order(G), "D": D.transpose(3, 4, 1, 2, 0)})
    assert same(tr.load_channels(path, direct_name="D"), (H, G, D))
    assert same(tr.load_channels(path, direct_name="D", layout="rckn/rckn/rcjkn"), (H, G, D.swapaxes(1, 2)))


def test_fixed_links_in_a_third_file(paths, path):
    for own, x in zip((*paths, path), (H, G, D[0]), strict=True):
        writers.npy(own, x)
    assert same(tr.load_channels((*paths, path)), (H, G, np.broadcast_to(D[0], D.shape)))


def test_stacked_links_are_split_both_ways(path):
    up, down = np.concatenate([H[:, 0], H[:, 1]], -1), np.concatenate([G[:, 0], G[:, 1]], -2)
    writers.npz(path, {"H": up, "G": down, "D": np.block([[D[:, k, j] for j in range(2)] for k in range(2)])})
    assert same(tr.load_channels(path, pairs=2, direct_name="D"), (H, G, D))


def test_a_list_of_realizations(path):
    writers.pt(path, {"H": list(H), "G": list(G), "D": list(D)})
    assert same(tr.load_channels(path, layout="krc", direct_name="D"), (H, G, D))


def test_links_of_uneven_users_are_padded(path):
    sources, destinations = (1, 3), (4, 2)
    links = [[D[:, k, j, : destinations[k], : sources[j]] for j in range(2)] for k in range(2)]
    hops = {"H": [H[:, k, :, : sources[k]] for k in range(2)], "G": [G[:, k, : destinations[k]] for k in range(2)]}
    writers.pt(path, hops | {"D": links, "swapped": list(map(list, zip(*links, strict=True)))})
    padded = D.copy()
    padded[:, :, 0, :, 1:] = padded[:, 1, :, 2:] = 0
    assert same(tr.load_channels(path, direct_name="D")[2:], [padded])
    with pytest.raises(ValueError, match=r"the direct links swapped .* do not fit"):
        tr.load_channels(path, direct_name="swapped")


@pytest.mark.parametrize("links", [D[:4], D[:, 0], D.swapaxes(-1, -2)])
def test_links_that_do_not_fit(path, links):
    writers.npz(path, {"H": H, "G": G, "D": links})
    with pytest.raises(ValueError, match=r"direct links D .* do not fit.*K=2.*layout=nkrc/nkrc/nkjrc"):
        tr.load_channels(path, direct_name="D")
