"""`python -m torchrelay.inspect`: what it prints can be pasted."""

import os
import shlex
import subprocess
import sys

import numpy as np
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

import torchrelay as tr
from tests.files import writers
from tests.files.conftest import trust_any_torch  # noqa: F401
from tests.files.outcomes import same
from torchrelay.inspect.__main__ import main

H, G = HOPS = writers.channels(5, 3, 2, 7, 4)
STORED = {
    "plain": {"H": H, "G": G},
    "parts": {"H": np.stack([H.real, H.imag], -1), "G": np.stack([G.real, G.imag], -1)},
    "beside": {"H": H.real, "H_imag": H.imag, "G": G},
    "draws": {"H": list(H), "G": list(G)},
    "stacked": {"H": np.concatenate(H.swapaxes(0, 1), -1), "G": np.concatenate(G.swapaxes(0, 1), -2)},
    "numbered": {f"{name}{k}": x[:, k] for name, x in zip("HG", HOPS, strict=True) for k in range(3)},
    "swapped": {"H": G, "G": H},
    "tuples": list(map(list, zip(H, G, strict=True))),
    "a cell for each hop": {"ds": [{"channel": H}, {"channel": G}]},
    "workspace": {"snr": np.arange(9.0), "to relay": H, "to users": G},
}


def pasted(output):
    """The channels from each line of Python that was printed, and from each command line."""
    lines = [line.strip() for line in output.splitlines()]
    calls = [eval(line, {"load_channels": tr.load_channels}) for line in lines if line.startswith("load_channels(")]
    commands = [shlex.split(line)[2:] for line in lines if line.startswith("torchrelay channels=file ")]
    keys = [OverridesParser.create().parse_overrides(command) for command in commands]
    return calls, [
        tr.load_channels(**{x.key_or_group.removeprefix("channels."): x.value() for x in own}) for own in keys
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stored", STORED)
def test_one_of_the_printed_readings_is_the_right_one(tmp_path, capsys, stored):
    path = tmp_path / "my channels, day=1.pt"
    writers.pt(path, STORED[stored])
    assert main([str(path)]) == 0
    for loaded in pasted(capsys.readouterr().out):
        assert sum(same(channels, HOPS) for channels in loaded) == 1


@pytest.mark.parametrize("order", [1, -1])
def test_a_file_for_each_hop(tmp_path, capsys, order):
    paths = [str(tmp_path / name) for name in ("up 1.npy", "down.npy")]
    for path, x in zip(paths, HOPS, strict=True):
        writers.npy(path, x)
    assert main(paths[::order]) == 0
    output = capsys.readouterr().out
    assert "complex array (5, 3, 7, 2)" in output and "the default" in output
    assert all(same(loaded[0], HOPS) for loaded in pasted(output))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("antennas", "users"), [(6, 3), (4, 4), (2, 3), (6, 1)])
def test_a_base_stations_downlink_and_uplink_are_offered_in_both_conventions(tmp_path, capsys, antennas, users):
    rng = np.random.default_rng(0)
    station, h, d = (rng.normal(size=(*x, 2)) @ [1, 1j] for x in ((10, antennas), (10, users), (antennas, users)))
    writers.mat5(tmp_path / "a.mat", {"H": station, "h": h, "d": d})
    assert main([str(tmp_path / "a.mat")]) == 0
    for loaded in pasted(capsys.readouterr().out):
        for turn in (np.transpose, lambda x: x.conj().T):
            downlink = station[None, None], turn(h)[None, :, None], turn(d)[None, :, None, None]
            uplink = h.T[None, ..., None], turn(station)[None, None], d.T[None, None, ..., None]
            for expected in (downlink, uplink):
                assert sum(len(channels) == 3 and same(channels, expected) for channels in loaded) == 1


def test_a_file_without_channels_is_still_listed(tmp_path, capsys):
    writers.npz(tmp_path / "a.npz", {"snr": np.arange(9.0)})
    assert main([str(tmp_path / "a.npz")]) == 0
    output = capsys.readouterr().out
    assert "snr: real array (9,)" in output and "No reading fits" in output


def test_a_missing_file_is_one_line(tmp_path, capsys):
    assert main([str(tmp_path / "absent.mat")]) == 1
    error = capsys.readouterr().err
    assert "absent.mat" in error and error.count("\n") == 1


def test_a_closed_pipe_ends_the_command_quietly(tmp_path):
    writers.npz(tmp_path / "a.npz", STORED["plain"])
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as closed:
        command = [sys.executable, "-m", "torchrelay.inspect", str(tmp_path / "a.npz")]
        done = subprocess.run(command, stdout=closed, stderr=subprocess.PIPE, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
