"""Bad input stops the command in a line or two, before anything is solved or written."""

import errno
import os

import numpy as np
import pytest

from tests.experiments.commands import TINY
from torchrelay.experiments.config import curve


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
        ("device=gpu", "device must be cpu, cuda, cuda:N or mps"),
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
        ("x.key=scenario.pairs x.values=[2]", "set one source power, as in scenario.source_power_db=10"),
        ("x.key=scenario.pair x.values=[2]", "did you mean pairs?"),
        ("x.key=seed x.values=[2]", "x.key must be a key of scenario, channels or backend"),
        ("x.values=[2]", "x.key and x.values go together"),
        ("x.key=scenario.pairs x.values=[2,2.0]", "must not repeat"),
        ("x.key=scenario.pairs x.values=[1] scenario.streams=${scenario.pairs}", "does not follow x.values"),
        ("x.key=scenario.source_power_db x.values=[[0,1]]", "a power is one number"),
        ("figure.x_scale=log", "needs x values and figure.x_limits above 0, got 0"),
        ("figure.colors=[red,blu]", "each of figure.colors must be such as"),
        ("figure.line_styles=[-,:,--]", "one for each of the 2"),
        ("figure.size=[3.5]", "figure.size must be [width,height]"),
        ("realizations=1e11 chunk_size=1e11", "lower chunk_size"),
        ("scenario.pairs=256 scenario.source_antennas=256 scenario.destination_antennas=256", "one draw needs"),
        ("-m backend=gradient,naive backend.tolerance=0.1", "unknown key backend.tolerance"),
        ("-m device=cpu,cuda:99", "device=cuda:99 is not available"),
        ("-m shard.count=2 shard.index=range(3)", "shard.index with shard.count=2"),
        ("-m seed=0,1 output_dir=own_solvers.py", "cannot write to the folder"),
    ],
)
def test_bad_command_line(cli, monkeypatch, line, cause):
    monkeypatch.setattr(curve, "physical_memory", lambda: 2**33)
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


def test_a_full_disk_and_a_full_memory_are_named_and_the_run_goes_on_afterwards(cli, monkeypatch):
    def no_space(*arguments, **arrays):
        raise OSError(errno.ENOSPC, "No space left on device")

    line = f"{TINY} backend._target_=own_solvers.Backoff realizations=4 chunk_size=2 output_dir=out"
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", no_space)
        assert f"the disk or quota of {cli.folder / 'out'} is full" in cli.attempt(line).err
    cli.rewrite_solvers(("naive = tr", "torch.empty(2**59 * (len(problem) - 1))\n        naive = tr"))
    assert "out of memory: set chunk_size below 2" in cli.attempt(line).err
    cli.run(f"{line} chunk_size=1")
