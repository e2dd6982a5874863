"""The training examples and the benchmarks run, at a small size."""

import csv
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.filterwarnings("ignore:.*no reliable gradient")
@pytest.mark.parametrize("name", ["channel_estimator", "learned_start"])
def test_example_trains_and_plots(name, tmp_path, monkeypatch, capsys):
    plot = tmp_path / "plot.png"
    monkeypatch.setattr(sys, "argv", [name, "--steps", "2", "--test-draws", "16", "--plot", str(plot)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    scores = [float(score) for score in re.findall(r"worst NMSE (\S+)", capsys.readouterr().out)]
    assert len(scores) >= 3 and all(0 < score < 1 for score in scores)
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_benchmarks_run_and_every_contender_beats_the_naive_design(tmp_path):
    sections = ["warmup", "contest", "growth", "backward"]
    command = [sys.executable, "-m", "benchmarks", "--quick", "--output", str(tmp_path), "--only", *sections]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    rows = [row for row in csv.DictReader((tmp_path / "contest.csv").open()) if row["case"] == "one-way, 10 dB"]
    ratios = {row["contender"]: float(row["over best"]) for row in rows}
    naive = ratios.pop("naive")
    assert {"Adam", "SLSQP", "Table 1 in plain CVXPY", "sdp", "gradient, plain, complex128"} < set(ratios)
    assert all(0.999 < ratio < naive for ratio in ratios.values())
    assert all(f"## {name}" in (tmp_path / "results.md").read_text() for name in [*sections, "ratios"])
    assert (tmp_path / "contest.png").stat().st_size > 0
