"""Channels from positions, against distances and laws worked out by hand."""

import math

import numpy as np
import pytest
import scipy.stats
import torch

import torchrelay as tr
from torchrelay.channels import geometry

SIZES = {"pairs": 2, "source_antennas": 2, "relay_antennas": 4, "destination_antennas": 3}
SIGHT = {"loss_db": 30, "exponent": 2, "k_factor": 1e20}
PLAN = {
    "sources": {"x": [0, 30]},
    "relay": {"x": 30, "y": 40},
    "destinations": {"x": 30, "y": [40, 43], "z": [0.5, 4]},
    "first_hop": {"loss_db": 30, "exponent": 2, "k_factor": 3},
    "second_hop": {"loss_db": 20, "exponent": 3},
    "direct": {"loss_db": 10, "exponent": 4, "k_factor": 1},
}


def draw(count, **changes):
    return geometry(count, **SIZES | PLAN | changes)


def test_each_link_loses_what_its_law_says_but_no_less_than_at_one_metre():
    H, G, direct = (x.abs().square().mean((0, -2, -1)) for x in draw(2000))
    np.testing.assert_allclose(H, [1e-3 / 50**2, 1e-3 / 40**2], rtol=0.03)
    np.testing.assert_allclose(G, [1e-2, 1e-2 / 5**3], rtol=0.03)
    squares = np.array([[2500.25, 1600.25], [900 + 43**2 + 16, 43**2 + 16]])
    np.testing.assert_allclose(direct, 0.1 / squares**2, rtol=0.03)


def test_an_entry_is_rician_and_without_a_line_of_sight_it_is_the_rayleigh_draw():
    H, G, _ = draw(2000, seed=3)
    sizes = H[:, 0, 2, 1].abs() * math.sqrt(50**2 / 1e-3)
    assert scipy.stats.kstest(sizes, scipy.stats.rice(math.sqrt(6), scale=math.sqrt(1 / 8)).cdf).pvalue > 0.01
    assert H[:, 0, 2, 1].mean().abs() < 0.1 * H[:, 0].abs().mean()
    plain = tr.rayleigh(2000, **SIZES, destination_loss_db=20, normalize=False, seed=3, dtype=G.dtype)[1]
    torch.testing.assert_close(G[:, 0], plain[:, 0])


def test_the_line_of_sight_has_the_phases_of_the_paths_between_the_antennas():
    H, wavelength = draw(1, first_hop=SIGHT)[0][0, 0].numpy(), 1e-4
    paths = np.hypot(30 + wavelength / 2 * (np.arange(4)[:, None] - np.arange(2)), 40)
    np.testing.assert_allclose(H / H[0, 0], np.exp(-2j * np.pi * (paths - 50) / wavelength), atol=1e-4)


def test_users_are_dropped_evenly_over_their_disc_and_all_their_links_see_one_place():
    places = {"destinations": {"x": 30, "y": 40, "z": 2, "radius": 10}, "sources": {"x": 30, "y": 40, "z": -1}}
    _, G, direct = draw(2000, **places, second_hop=SIGHT, direct=SIGHT)
    squares, from_below = (1e-3 / x.abs().square() for x in (G[..., 0, 0], direct[..., 0, 0, 0]))
    assert scipy.stats.kstest((squares.flatten() - 4) / 100, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(squares.T)[0, 1]) < 0.1
    torch.testing.assert_close(from_below - 9, squares - 4, atol=1e-6, rtol=0)


def test_relays_at_several_places_share_the_antennas_in_order():
    H, *_ = draw(1, relay={"x": [10, 100]}, first_hop=SIGHT)
    np.testing.assert_allclose(H[0, :, :, 0].abs() ** -1 * 1e-3**0.5, [[10, 10, 100, 100], [20, 20, 70, 70]])


def test_a_draw_depends_on_its_number_alone_and_uneven_users_are_listed():
    keys = {"destinations": {"x": 50, "radius": 9}, "destination_antennas": [1, 3], "dtype": torch.complex64}
    (H, G, direct), part = draw(5, **keys), draw(2, **keys, first=3)
    torch.testing.assert_close(([x[3:] for x in H], [x[3:] for x in G], direct[3:]), part, atol=0, rtol=1e-6)
    assert [x.shape for x in G] == [(5, 1, 4), (5, 3, 4)] and not direct[:, 0, :, 1:].any()
    assert len(draw(1, direct=None)) == 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"relay": {"x": [1, 2, 3]}}, "3 places, which cannot share 4"),
        ({"relay": {"height": 3}}, "a key of relay must be one of 'x'"),
        ({"sources": {"y": [1, 2, 3]}}, "sources.y must be metres, as one number or a list of 2"),
        ({"sources": {"y": math.nan}}, "sources.y must be metres"),
        ({"destinations": {"radius": -1}}, "destinations.radius must be finite and not negative"),
        ({"direct": {"loss_db": -30}}, "direct.loss_db must be finite and not negative"),
    ],
)
def test_bad_places_and_laws_are_refused_by_name(changes, cause):
    with pytest.raises(ValueError, match=cause):
        draw(1, **changes)
