"""The training examples run, at a small size."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.filterwarnings("ignore:.*no reliable gradient")
@pytest.mark.parametrize("name", ["channel_estimator", "learned_start", "reflecting_surface"])
def test_example_trains_and_plots(name, tmp_path, monkeypatch, capsys):
    plot = tmp_path / "plot.png"
    monkeypatch.setattr(sys, "argv", [name, "--steps", "2", "--test-draws", "16", "--plot", str(plot)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    scores = [float(score) for score in re.findall(r"worst NMSE (\S+)", capsys.readouterr().out)]
    assert len(scores) >= 3 and all(0 < score < 1 for score in scores)
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_the_trained_surface_beats_random_phases(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--steps", "30", "--test-draws", "200", "--plot", str(tmp_path / "a.png")])
    runpy.run_path(str(ROOT / "examples" / "reflecting_surface.py"), run_name="__main__")
    scores = dict(re.findall(r"(\w+) phases +worst NMSE (\S+)", capsys.readouterr().out))
    assert float(scores["trained"]) < 0.9 * float(scores["random"])
