"""An empty working folder in which the command runs, and the fixtures that give it."""

import csv
import json
import os
import re
import shlex
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml

from torchrelay.experiments.cli import main
from torchrelay.experiments.config import figure_keys
from torchrelay.experiments.results import figure
from torchrelay.experiments.running import run

# A user's solver: NAF at a share of the power. It logs its batches, and can be told to stall or to be interrupted.
_SOLVER = """
import os
import time
from dataclasses import dataclass

import torch
import torchrelay as tr


@dataclass(frozen=True)
class Backoff(tr.Solver):
    share: float = 0.25
    statuses: tuple = (0,)

    revision = 1

    def design(self, problem):
        with open("calls", "a+") as log:
            log.seek(0)
            calls = len(log.readlines())
            if calls == int(os.environ.get("INTERRUPT_AT", -1)):
                raise KeyboardInterrupt
            log.write(f"{len(problem)}\\n")
        if calls == int(os.environ.get("STALL_AT", -1)):
            time.sleep(300)
        naive = tr.Naive().design(problem)
        status = torch.tensor(self.statuses).repeat(len(problem))[: len(problem)]
        return tr.Result(*problem.feasible(naive.B * self.share**0.5, naive.F), status=status)


class Broken(tr.Solver):
    def design(self, problem):
        raise RuntimeError("out of ideas")
"""


@dataclass
class Outcome:
    code: int
    out: str
    err: str


class Workplace:
    """An empty working folder, and the command run in this process."""

    def __init__(self, folder, capsys):
        self.folder, self._capsys = folder, capsys

    def attempt(self, line, *more):
        self._capsys.readouterr()
        try:
            main([*shlex.split(line), *more])
            code = 0
        except SystemExit as stop:
            code = stop.code
        return Outcome(code, *self._capsys.readouterr())

    def run(self, line, *more):
        outcome = self.attempt(line, *more)
        assert outcome.code == 0, outcome.err
        return outcome

    def refused(self, line):
        """The message of a command that must stop in a line or two."""
        outcome = self.attempt(line)
        assert outcome.code == 1
        assert 1 <= len(outcome.err.splitlines()) <= 2, outcome.err
        return outcome.err

    def write(self, name, content):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)

    def rows(self, folder, name="results.csv"):
        with (self.folder / folder / name).open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))

    def config(self, folder):
        return yaml.safe_load((self.folder / folder / "config.yaml").read_text("utf-8"))

    def record(self, folder):
        return json.loads((self.folder / folder / "run.json").read_text("utf-8"))

    def rewrite_solvers(self, *changes):
        """Replace text in the user's module, as between two commands."""
        path = self.folder / "own_solvers.py"
        for old, new in changes:
            assert old in path.read_text()
            path.write_text(path.read_text().replace(old, new))
        sys.modules.pop("own_solvers", None)

    def kill_in_batch(self, line, number):
        """Run the command in another process, and kill it once the user's solver has been given so many batches."""
        command = [sys.executable, "-m", "torchrelay", *line.split()]
        with subprocess.Popen(command, env=os.environ | {"STALL_AT": str(number - 1)}) as process:
            try:
                log = self.folder / "calls"
                while process.poll() is None and not (log.exists() and len(log.read_text().split()) == number):
                    time.sleep(0.05)
            finally:
                process.kill()

    def column(self, folder, column, name="results.csv"):
        return [float(row[column]) for row in self.rows(folder, name)]

    def assert_same_numbers(self, first, second, but="seconds"):
        """All but the times agree, to the rounding by which batches of different sizes may differ."""
        for name in ("results.csv", "realizations.csv"):
            a, b = ([_numbers(row, but) for row in self.rows(folder, name)] for folder in (first, second))
            assert a == [{k: x if isinstance(x, str) else pytest.approx(x, rel=1e-9) for k, x in r.items()} for r in b]

    def snapshot(self, folder):
        return {path: path.read_bytes() for path in (self.folder / folder).rglob("*") if path.is_file()}

    def solved(self):
        """The sizes of the batches that the user's solver has been given since the last look."""
        log = self.folder / "calls"
        sizes = list(map(int, log.read_text().split())) if log.exists() else []
        log.unlink(missing_ok=True)
        return sizes


def _numbers(row, but):
    return {
        key: x if key in ("curve", "status") or not x else float(x) for key, x in row.items() if not re.search(but, key)
    }


@pytest.fixture
def plotting(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # An edit within a second would go unnoticed.
    Path("own_solvers.py").write_text(_SOLVER)
    yield Workplace(tmp_path, capsys)
    sys.modules.pop("own_solvers", None)


@pytest.fixture
def cli(plotting, monkeypatch):
    """As `plotting`, but without the plots, which take most of a small run's time."""
    monkeypatch.setattr(run, "save_figure", lambda *arguments: None)
    return plotting


@pytest.fixture
def figures(cli, monkeypatch):
    """The figures that `cli` would have saved."""
    made = []
    for module in (run, figure_keys):
        monkeypatch.setattr(module, "save_figure", lambda *given: made.append(figure.make_figure(*given[:-1])))
    return made
