"""The training examples run, at a small size."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(name, steps, folder, monkeypatch, capsys):
    plot = folder / "plot.png"
    monkeypatch.setattr(sys, "argv", [name, "--steps", str(steps), "--test-draws", "32", "--plot", str(plot)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert plot.read_bytes().startswith(b"\x89PNG")
    return capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::torchrelay.GradientWarning")
def test_the_estimator_trains_and_the_true_channels_beat_it(tmp_path, monkeypatch, capsys):
    printed = run("channel_estimator", 2, tmp_path, monkeypatch, capsys)
    *estimated, true = map(float, re.findall(r"worst NMSE (\S+)", printed))
    assert len(estimated) == 3 and all(0 < true < score < 1 for score in estimated)


def test_the_learned_phases_beat_random_ones_and_the_solver_improves_them(tmp_path, monkeypatch, capsys):
    printed = run("learned_surface", 40, tmp_path, monkeypatch, capsys)
    rates = {name: float(rate) for name, rate in re.findall(r"(\S.*?) +sum rate (\S+)", printed)}
    assert 1.3 * rates["random phases"] < rates["network"] < rates["network, then solver"]
