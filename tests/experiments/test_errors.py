"""Bad input stops the command in a line or two, before anything is solved or written."""

import os

import numpy as np
import pytest


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("realisations=3", "unknown key realisations: did you mean realizations?"),
        ("+scenario.pair=3", "unknown key scenario.pair: did you mean pairs?"),
        ("backend.tolerence=1", "unknown key backend.tolerence: did you mean tolerance?"),
        ("+channels.k_factor=1", "unknown key channels.k_factor"),
        ("backend=sdpp", "unknown backend sdpp: did you mean sdp?"),
        ("backend=socp backend.tolerance=-1", "tolerance must be"),
        ("backend.objective=min", "objective must be one of"),
        ("backend.weights=[[1],[2]]", "backend.weights must be one number for each node"),
        ("backend._target_=absent.Solver", "No module named 'absent'"),
        ("backend._target_=torchrelay.from_db backend.decibels=3", "must give a torchrelay.Solver"),
        ("channels=file", "channels.path needs a value"),
        ("channels.path=x.mat", "channels.path needs channels=file"),
        ("channels=file channels.path=absent.mat", "absent.mat: No such file"),
        ("channels=rician channels.k_factor=high", "channels.k_factor: Value 'high'"),
        ("device=cuda:99", "device=cuda:99 is not available"),
        ("device=gpu", "device must be cpu, cuda or cuda:N"),
        ("dtype=float32", "dtype must be one of"),
        ("realizations=0", "realizations must be at least 1"),
        ("chunk_size=0", "chunk_size must be at least 1"),
        ("scenario.source_power_db=[0,ten]", "scenario.source_power_db must be in dB"),
        ("scenario.source_power_db=[0,0]", "must not repeat"),
        ("scenario.source_power_db=[0,10", "cannot read the argument"),
        ("scenario.relay_power_db=1000", "scenario.relay_power_db is in dB"),
        ("scenario.streams=4", "streams must not exceed"),
        ("scenario.pairs=100000", "pairs must be at most"),
        ("curves=[naive,socp] scenario.pairs=40 scenario.relay_antennas=120", "curve 'socp': Alternating takes"),
        ("ber.symbols=10 ber.modulation=64qam", "use detector='mmse'"),
        ("plot=ber", "needs ber.symbols"),
        ("curves=[naive,naive]", "two curves have the label 'naive'"),
        ("curves=[{lable:x}]", "did you mean label?"),
        ("curves=[{label:7}]", "label must be text"),
        ("curves=[{scenario.pair:2}]", "curve 1: unknown key scenario.pair"),
        ("shard.count=2", "need an output_dir"),
        ("shard.count=2 shard.index=2 output_dir=out", "shard.index with shard.count=2 must be at most 1"),
        ("output_dir=own_solvers.py/below", "cannot write to the folder"),
        ("-m backend=gradient,naive backend.tolerance=0.1", "unknown key backend.tolerance"),
        ("-m device=cpu,cuda:99", "device=cuda:99 is not available"),
        ("-m shard.count=2 shard.index=range(3)", "shard.index with shard.count=2"),
        ("-m seed=0,1 output_dir=own_solvers.py", "cannot write to the folder"),
    ],
)
def test_bad_command_line(cli, line, cause):
    assert cause in cli.refused(line)
    assert os.listdir() == ["own_solvers.py"]


def test_cut_off_channel_file(cli):
    np.savez("whole.npz", H=np.ones((5, 2, 4, 3)), G=np.ones((5, 2, 3, 4)))
    cli.write("cut.npz", (cli.folder / "whole.npz").read_bytes()[:900])
    assert "cut.npz" in cli.refused("channels=file channels.path=cut.npz")


@pytest.mark.parametrize("sweep", ["", "-m seed=0,1"])
def test_a_solver_that_raises_leaves_no_traceback_and_no_claim_on_the_folder(cli, sweep):
    line = f"{sweep} realizations=1 scenario.source_power_db=0 output_dir=out"
    outcome = cli.attempt(f"{line} backend._target_=own_solvers.Broken")
    assert outcome.code == 1
    assert "RuntimeError: out of ideas" in outcome.err and "own_solvers.py" in outcome.err
    assert "Traceback" not in outcome.err
    cli.run(f"{line} backend=naive")


def test_traceback_on_request(cli, monkeypatch):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with pytest.raises(RuntimeError, match="out of ideas"):
        cli.attempt("backend._target_=own_solvers.Broken")
