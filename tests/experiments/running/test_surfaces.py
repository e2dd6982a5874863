"""Several relays, surfaces and base stations, as the command gives them. NumPy recomputes the exported designs."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.stats
import torch

import torchrelay as tr
from tests.experiments.commands import ONE

FEW = "backend.max_iterations=5 backend.restarts=0"
SURFACE = "scenario=surface scenario.relay_antennas=6 scenario.source_power_db=5 realizations=3 output_dir=out"
SINGLE = "scenario.pairs=1 scenario.source_antennas=1 scenario.destination_antennas=1"


def exports(cli, folder="out"):
    return [dict(np.load(path)) for path in sorted((cli.folder / folder / "designs").glob("*.npz"))]


def links(file):
    """`[i, k, j]`: the whole channel from source j to destination k, in one slot."""
    sizes = file["relay_block_size"]
    F = np.array([scipy.linalg.block_diag(*(x[:n, :n] for x, n in zip(own, sizes, strict=True))) for own in file["F"]])
    return file.get("direct", 0) + np.einsum("ikdr,irq,ijqs->ikjds", file["G"], F, file["H"])


def sinr(file):
    """Of single-antenna users behind a passive surface."""
    heard = abs(np.einsum("ikjs,ijs->ikj", links(file)[:, :, :, 0], file["B"][..., 0])) ** 2
    wanted = np.einsum("ikk->ik", heard)
    return wanted / (heard.sum(-1) - wanted + file["destination_noise"])


@pytest.mark.parametrize(
    "keys",
    [
        "",
        "scenario.relay_block_size=[4,2] scenario.per_antenna=true channels.error_db=-10 ber.symbols=2",
        "scenario.surface=random scenario.relay_block_size=[4,2] channels.error_db=-10 ber.symbols=2",
        "scenario.surface=absent",
        "channels=rician channels.direct_loss_db=10 scenario.surface=random",
    ],
)
def test_an_exported_surface_is_lossless_and_has_the_reported_rate(cli, keys):
    assert "check that" not in cli.run(f"{SURFACE} {FEW} curves=[gradient] designs=npz chunk_size=2 {keys}").err
    (file,) = exports(cli)
    assert file["passive"] and file["base_station"] and "relay_power" not in file
    assert (file["H"] == file["H"][:, :1]).all() and (file["direct"] == file["direct"][:, :, :1]).all()
    assert file["G"].any() == ("absent" not in keys)
    np.testing.assert_allclose((abs(file["F"]) ** 2).sum((1, 2, 3)), 6)
    assert ((abs(file["B"]) ** 2).sum((1, 2, 3)) <= 10**0.5 * (1 + 1e-9)).all()
    np.testing.assert_allclose(cli.column("out", "sum_rate", "realizations.csv"), np.log2(1 + sinr(file)).sum(-1))
    np.testing.assert_allclose(file["nmse"], 1 / (1 + sinr(file)))


@pytest.mark.parametrize("surface", ["random", "absent"])
def test_a_baseline_has_the_matched_precoder_and_its_bit_errors(cli, surface):
    keys = "scenario.pairs=1 channels=rayleigh channels.direct_loss_db=5 backend.tolerance=1e-9 ber.symbols=20000"
    cli.run(f"{SURFACE} {keys} scenario.source_power_db=0 scenario.surface={surface} curves=[gradient] designs=npz")
    (file,) = exports(cli)
    snr = (abs(links(file)) ** 2).sum((1, 2, 3, 4))
    np.testing.assert_allclose(sinr(file)[:, 0], snr, rtol=1e-4)
    np.testing.assert_allclose(cli.column("out", "ber", "realizations.csv"), scipy.stats.norm.sf(snr**0.5), atol=0.01)


def test_random_phases_are_uniform_whatever_the_chunks_and_serve_uneven_pairs(cli):
    line = f"{ONE} scenario.passive=true scenario.surface=random scenario.destination_antennas=[1,2] backend=naive"
    cli.run(f"{line} realizations=100 designs=npz")
    cli.run(f"{line} realizations=100 chunk_size=30 output_dir=parts")
    cli.assert_same_numbers("out", "parts")
    (file,) = exports(cli)
    assert scipy.stats.kstest(np.angle(file["F"]).ravel() / (2 * np.pi) + 0.5, "uniform").pvalue > 0.01


def test_a_designed_surface_meets_the_closed_form(cli):
    cli.run(f"{SURFACE} {SINGLE} channels.direct.loss_db=80 backend.tolerance=1e-9 curves=[gradient] designs=npz")
    (file,) = exports(cli)
    size = abs(file["direct"]).ravel() + abs(file["H"][:, 0, :, 0] * file["G"][:, 0, 0]).sum(-1)
    np.testing.assert_allclose(sinr(file)[:, 0], size**2 * tr.from_db(5 + 117.4), rtol=1e-3)


def test_each_relay_keeps_an_equal_share_and_matlab_gets_the_blocks(cli):
    line = f"{ONE} scenario.relay_block_size=[3,1] scenario.per_block=true backend=naive realizations=5"
    cli.run(f"{line} designs=npz")
    cli.run(f"{line} designs=mat")
    (file,) = exports(cli)
    for block, antennas in zip(file["F"].swapaxes(0, 1), (slice(3), slice(3, 4)), strict=True):
        heard = file["H"][:, :, antennas] @ file["B"]
        F = block[..., : heard.shape[2]]
        np.testing.assert_allclose((abs(F[:, None] @ heard) ** 2).sum((1, 2, 3)) + (abs(F) ** 2).sum((1, 2)), 50)
    matlab = scipy.io.loadmat(next((cli.folder / "out/designs").glob("*.mat")))
    np.testing.assert_array_equal(matlab["F"][:, :, 1, 4], file["F"][4, 1])
    assert matlab["relay_block_size"].ravel().tolist() == [3, 1]


def test_a_files_base_station_is_one_channel_however_it_is_stored(cli):
    sizes = {"pairs": 3, "source_antennas": 4, "relay_antennas": 5, "destination_antennas": 1}
    H, G = tr.rayleigh(2, **sizes, dtype=torch.complex128)
    H, D = H[:, :1], G[:, :, None, :, 1:]
    torch.save({"H": H, "G": G, "D": D}, "once.pt")
    torch.save({"H": H.expand(-1, 3, -1, -1), "G": G, "D": D.expand(-1, -1, 3, -1, -1)}, "each.pt")
    torch.save({"H": [G[:, 0].mT, G[:, 1:].squeeze(2).mT], "G": [H[:, 0].mT] * 2}, "uneven.pt")
    torch.save({"H": G.mT, "G": H.mT}, "up.pt")
    line = f"channels=file {FEW} curves=[gradient] scenario.source_power_db=5"
    down = f"{line} channels.direct_name=D channels.error_db=-10"
    for name in "once", "each":
        said = cli.run(f"{down} scenario=surface channels.path={name}.pt output_dir={name} designs=npz").err
        assert "pairs=3" in said and "scenario.base_station" not in said
    cli.assert_same_numbers("once", "each")
    np.testing.assert_allclose(exports(cli, "once")[0]["nmse"], 1 / (1 + sinr(exports(cli, "once")[0])))
    assert "set scenario.base_station=true" in cli.run(f"{down} channels.path=once.pt").err
    assert "set scenario.base_station=false" in cli.run(f"{line} scenario=surface channels.path=up.pt").err
    cli.run(f"{line} channels.path=uneven.pt channels.direct_loss_db=3 designs=npz output_dir=out")
    direct = exports(cli)[0]["direct"]
    assert (direct == direct[:, :1]).all() and (direct[:, :, 0] != direct[:, :, 1]).all()


def test_a_run_on_a_surface_is_extended_and_repeated_but_not_taken_for_another(cli):
    cli.run(f"{SURFACE} backend=naive scenario.surface=random channels.relay.x=190 realizations=1")
    cli.run("scenario=surface backend=naive realizations=3 output_dir=out")
    cli.run("--config-dir out --config-name config output_dir=again")
    cli.assert_same_numbers("out", "again")
    cli.run("channels=geometry backend=naive realizations=1 output_dir=pairs")
    assert "another job: scenario.base_station" in cli.refused("scenario=surface backend=naive output_dir=pairs")


@pytest.mark.parametrize(
    ("name", "values", "column", "rising"),
    [
        ("relays", [2], "worst_nmse", ["shared power", "equal shares", "naive"]),
        ("surfaces", [64], "sum_rate", ["no surface", "passive", "groups of 4", "active"]),
    ],
)
def test_the_experiments_rank_their_devices(cli, name, values, column, rising):
    cli.run(f"experiment={name} x.values={values} realizations=2 output_dir=out")
    found = {row["curve"]: float(row[column]) for row in cli.rows("out")}
    assert sorted(rising, key=found.get) == rising


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("scenario.surface=none", "must be one of 'optimized', 'random', 'absent'"),
        ("scenario.surface=random scenario.passive=false", "set scenario.passive=true"),
        ("scenario.surface=absent channels.direct=null", "these channels have none"),
        ("scenario.surface=random channels.error_db=-9 backend.robust=true", "backend.robust cannot design"),
        ("scenario.per_block=true", "it needs relay_block_size, and passive=false"),
        ("scenario.relay_block_size=4", "must divide the 6 relay antennas"),
        ("scenario.source_antennas=[1,2,3,4]", "one set of antennas"),
        ("scenario.two_way=true", "set channels.direct=null"),
        ("scenario.two_way=true channels.direct=null", "cannot go with two_way"),
        ("backend=socp", "Alternating cannot honour the network's passive"),
        ("bound=true", "no proof"),
    ],
)
def test_what_has_no_meaning_is_refused_before_any_work(cli, keys, cause):
    assert cause in cli.refused(f"{SURFACE} {keys}")
    assert not (cli.folder / "out").exists()
