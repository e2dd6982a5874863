"""The command as a whole: its help, its default run, and what it does with odd arguments."""

import argparse
import re
import subprocess
import sys

import pytest
import torch

import torchrelay as tr
from tests.experiments.commands import TINY


def test_default_run_is_gradient_beside_naive_in_a_new_folder(plotting):
    printed = plotting.run("realizations=3 scenario.source_power_db=[0,10] backend.max_iterations=3").out
    (folder,) = (plotting.folder / "runs").iterdir()
    rows = plotting.rows(folder)
    assert [(row["curve"], row["source_power_db"], row["realizations"]) for row in rows] == [
        (curve, power, "3") for curve in ("gradient", "naive") for power in ("0", "10")
    ]
    H, G = tr.rayleigh(3, pairs=3, source_antennas=3, relay_antennas=9, destination_antennas=3, dtype=torch.complex128)
    direct = tr.solve(tr.Network(H, G, source_power=10, relay_power=100), tr.ProjectedGradient(max_iterations=3))
    assert float(rows[1]["worst_nmse"]) == pytest.approx(float(direct.worst_nmse.mean()), rel=1e-9)
    assert f"{direct.worst_nmse.mean():.4f}" in printed
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "plot.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("name", ["1.50", "007", "é (2)", "~/home"])
def test_output_dir_is_taken_as_typed(cli, monkeypatch, name):
    monkeypatch.setenv("HOME", str(cli.folder))
    cli.run(f"{TINY} backend=naive realizations=1", f"output_dir={name}")
    assert len(cli.rows(name.removeprefix("~/"))) == 1


def test_help_explains_the_product_without_loading_plots_or_cvxpy(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "torchrelay", "--help"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert all(text in done.stdout for text in ("MIMO relay", "channels=file", "fig2", "source_power_db"))
    assert not re.search(r"\| +(matplotlib|cvxpy)$", done.stderr, re.MULTILINE)
    assert not list(tmp_path.iterdir())


def test_every_help_is_text_as_python_3_14_demands(cli, monkeypatch):
    add_argument = argparse.ArgumentParser.add_argument

    def checked(parser, *names, **keywords):
        if not isinstance(keywords.get("help", ""), str):
            raise ValueError("badly formed help string")
        return add_argument(parser, *names, **keywords)

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", checked)
    assert "Install or Uninstall shell completion" in cli.run("--hydra-help").out


def test_mappings_and_functions_are_read_without_assert_statements(tmp_path):
    line = "-m torchrelay --cfg job ber={symbols:7} seed=int(8.0)"
    done = subprocess.run([sys.executable, "-O", *line.split()], cwd=tmp_path, capture_output=True, text=True)
    assert "symbols: 7" in done.stdout and "seed: 8" in done.stdout, done.stderr
