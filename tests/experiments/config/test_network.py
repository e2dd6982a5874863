"""Channels from models and files, against the library called directly."""

import re

import numpy as np
import pytest
import scipy.io
import torch

import torchrelay as tr
from tests.experiments.commands import ONE, SIZES, network


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("rayleigh", {"source_loss_db": [0, 10]}),
        ("rician", {"k_factor": 4}),
        ("kronecker", {"source_correlation": 0.1, "relay_correlation": 0.8, "destination_correlation": 0}),
    ],
)
def test_channel_models_get_their_options(cli, name, options):
    keys = [f"channels.{key}={value}" for key, value in options.items()]
    cli.run(f"{ONE} backend=naive realizations=4 chunk_size=3 channels={name}", *keys)
    expected = tr.solve(network(4, getattr(tr, name), **options), tr.Naive()).worst_nmse
    assert cli.column("out", "worst_nmse", "realizations.csv") == pytest.approx(expected.tolist(), rel=1e-9)


def test_file_sets_the_sizes_and_limits_the_draws(cli):
    net = network(5)
    scipy.io.savemat("Mes données (1).mat", {"H": net.H.permute(2, 3, 1, 0), "G": net.G.permute(2, 3, 1, 0)})
    expected = tr.solve(net, tr.Naive()).worst_nmse.tolist()
    line = "channels=file 'channels.path=Mes données (1).mat' backend=naive scenario.source_power_db=10 output_dir=out"
    assert "the first 3 of its 5 draws" in cli.run(f"{line} realizations=3").err
    assert cli.column("out", "worst_nmse", "realizations.csv") == pytest.approx(expected[:3])
    assert "all of its 5 draws, fewer than realizations=500" in cli.run(line).err
    assert cli.column("out", "worst_nmse", "realizations.csv") == pytest.approx(expected)
    assert cli.config("out")["scenario"].items() >= SIZES.items()
    assert "scenario.pairs is 3, but" in cli.refused(f"{line} scenario.pairs=3")


def test_uneven_users_from_a_file(cli):
    H, G = tr.rayleigh(5, **SIZES | {"source_antennas": [1, 2]}, dtype=torch.complex128)
    torch.save({"H": H, "G": G}, "uneven.pt")
    cli.run(
        "channels=file channels.path=uneven.pt backend=naive scenario.source_power_db=10 output_dir=out chunk_size=2"
    )
    expected = tr.solve(tr.Network(H, G, source_power=10, relay_power=100), tr.Naive()).nmse
    assert cli.column("out", "mean_nmse") == pytest.approx([float(expected.mean())])


@pytest.mark.parametrize(("gain", "noise_db"), [(1e-7, -140), (1e4, 80)])
def test_forgotten_noise_is_warned_of(cli, gain, noise_db):
    net = network(5)
    np.savez("raw.npz", H=net.H * gain, G=net.G * gain)
    line = "channels=file channels.path=raw.npz backend=naive scenario.source_power_db=10"
    assert "check that scenario.noise_db" in cli.run(line).err
    assert "warning" not in cli.run(f"{line} scenario.noise_db={noise_db} output_dir=out").err
    assert cli.column("out", "worst_nmse") == pytest.approx([float(tr.solve(net, tr.Naive()).worst_nmse.mean())])


def test_a_file_for_each_hop_with_stacked_users_and_parts_on_an_axis(cli):
    net = network(3)
    H, G = torch.cat([net.H[:, 0], 10 * net.H[:, 1]], -1), torch.cat(list(net.G.unbind(1)), -2)
    np.save("up (1).npy", torch.view_as_real(H))
    np.save("down.npy", torch.view_as_real(G))
    line = (
        "channels=file 'channels.path=[up (1).npy,down.npy]' backend=naive scenario.source_power_db=10 output_dir=out"
    )
    said = cli.run(f"{line} channels.layout=nrcz channels.pairs=2").err
    gains = [f"{tr.to_db(float(x.abs().square().mean())):.1f}" for x in (H[..., :2], H[..., 2:])]
    assert "pairs=2, source_antennas=2, relay_antennas=4" in said and f"{', '.join(gains)} dB in H" in said
    true = tr.Network(list(H.split(2, -1)), net.G, source_power=10, relay_power=100)
    assert cli.column("out", "worst_nmse") == pytest.approx([float(tr.solve(true, tr.Naive()).worst_nmse.mean())])
    np.save("down.npy", torch.view_as_real(2 * G))
    assert "has other content" in cli.refused(line)


def test_a_users_model_takes_the_keys_of_all_models(cli):
    cli.write("mine/channels/own.yaml", "_target_: wrapped.model\n")
    cli.write("mine/wrapped.py", "import torchrelay\ndef model(n, **keys):\n    return torchrelay.rayleigh(n, **keys)")
    cli.write("mine/experiment/study.yaml", "channels: {direct_loss_db: 3}\ncurves: [naive, {channels.error_db: -5}]")
    line = f"{ONE} --config-dir mine experiment=study backend=naive realizations=2 channels.error_db=-10"
    cli.run(f"{line} channels=own")
    cli.run(f"{line} output_dir=built_in")
    cli.assert_same_numbers("out", "built_in")
    recorded = [curve["channels"] for curve in cli.config("out")["curves"]]
    assert [(own["error_db"], own["direct_loss_db"]) for own in recorded] == [(-10, 3), (-5, 3)]


def test_normalize_reaches_the_direct_links_and_an_older_model_need_not_know_it(cli):
    line = f"{ONE} backend=naive realizations=2 channels.direct_loss_db=3 designs=npz"
    cli.run(line)
    cli.run(f"{line} channels.normalize=false output_dir=whole")
    usual, whole = (np.load(next((cli.folder / name).glob("designs/*"))) for name in ("out", "whole"))
    for name, columns in ("H", 2), ("G", 4), ("direct", 2):
        np.testing.assert_allclose(whole[name], usual[name] * columns**0.5)
    keys = ", ".join(f"{key}=0" for key in [*SIZES, "source_loss_db", "destination_loss_db", "seed", "first", "dtype"])
    call = "import torchrelay\ndef model(n, {}, device=0):\n    return torchrelay.rayleigh(n, {})"
    cli.write("mine/older.py", call.format(keys, re.sub(r"(\w+)=0", r"\1=\1", keys)))
    line += " --config-dir mine channels._target_=older.model output_dir=own"
    assert "unknown key channels.normalize" in cli.refused(f"{line} channels.normalize=false")
    cli.run(line)
    cli.assert_same_numbers("out", "own")


def test_a_coordinate_is_the_x_axis_and_the_run_is_extended_and_repeated(cli, figures):
    sizes = " ".join(f"scenario.{key}=1" for key in SIZES)
    laws = "channels.first_hop.k_factor=1e20 channels.second_hop.k_factor=1e20 channels.direct=null"
    line = f"channels=geometry {sizes} {laws} channels.destinations.radius=0 backend=naive output_dir=out"
    line += " realizations=1 scenario.source_power_db=0 scenario.relay_power_db=-5 x.key=channels.relay.x"
    assert "warning" not in cli.run(f"{line} x.values=[50]").err
    cli.run("channels=geometry backend=naive realizations=1 output_dir=out x.values=[50,160]")
    a = tr.from_db(117.4 - 35.6 - 22 * np.log10([50, 160]))
    b = tr.from_db(112.4 - 35.6 - 22 * np.log10([np.hypot(150, 30), 50]))
    np.testing.assert_allclose(cli.column("out", "worst_nmse"), 1 / (1 + a * b / (a + b + 1)), rtol=1e-6)
    assert figures[-1].axes[0].get_xlabel() == "Relay: x (m)"
    cli.run("--config-dir out --config-name config output_dir=again")
    cli.assert_same_numbers("out", "again")


def test_a_users_scenario_overrules_the_noise_of_the_geometry(cli):
    cli.write("mine/scenario/loud.yaml", "noise_db: -80")
    cli.write("mine/channels/near.yaml", "defaults: [geometry, _self_]\nrelay: {x: '20'}")
    cli.run(f"{ONE} --config-dir mine scenario=loud channels=near backend=naive realizations=1")
    (curve,) = cli.config("out")["curves"]
    assert curve["scenario"]["noise_db"] == -80 and curve["channels"]["relay"] == {"x": 20, "y": 0, "z": 0, "radius": 0}
