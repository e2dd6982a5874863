"""The key `replot`: which stored rows to draw, and how. Imports no torch and none of the user's code."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchrelay.experiments.config import schema
from torchrelay.experiments.config.command import Command
from torchrelay.experiments.config.figure_keys import read_look, read_plots
from torchrelay.experiments.config.stored_config import saved_value
from torchrelay.experiments.errors import unknown
from torchrelay.experiments.results.figure import save_figure
from torchrelay.experiments.results.lines import axis_keys
from torchrelay.experiments.results.look import Look
from torchrelay.experiments.results.plots import Plot
from torchrelay.experiments.results.rows import Row, read_rows
from torchrelay.experiments.results.settings import without
from torchrelay.experiments.results.store import make_folder

_KEYS = ("replot", "plot", "figure", "curves", "bound", "output_dir", "experiment")


@dataclass(frozen=True)
class Replot:
    """A checked figure of finished runs. `folder` is None if the figure needs a new one."""

    rows: Sequence[Row]
    plots: tuple[Plot, ...]
    look: Look
    folder: Path | None

    def save(self, folder: Path) -> None:
        make_folder(folder)
        save_figure(self.rows, self.plots, self.look, folder)


def read_replot(node: DictConfig, command: Command, output: Path | None) -> Replot:
    for key in sorted(command.typed_keys()):
        if key.partition(".")[0] not in _KEYS:
            raise ValueError(
                f"replot solves nothing, so {key} has no effect: it takes plot, curves, bound and figure.*"
            )
    config = schema.resolved(node)
    names = config["replot"] if isinstance(config["replot"], list) else [config["replot"]]
    if not names or not all(isinstance(name, str) and name for name in names):
        raise ValueError(f"replot must be a run folder or a list of them, got {config['replot']!r}")
    folders = list(dict.fromkeys((command.cwd / Path(name).expanduser()).resolve() for name in names))
    if output and output.resolve() not in folders and (output / "run.json").exists():
        raise ValueError(f"{output} holds another run, whose plot would be replaced: choose another output_dir")

    rows = _chosen(_labelled(folders), config["curves"])
    axis_keys(rows)
    if config["bound"] and not any(row.has("lower_bound") for row in rows):
        raise ValueError(
            "no bound is stored: run the folder's command again with bound=true, which solves nothing anew"
        )
    if not config["bound"] and "bound" in command.typed_keys():
        rows = [replace(row, columns=without(row.columns, "lower_bound")) for row in rows]
    plots = read_plots(config["plot"] or saved_value(folders[0], "plot"), any(row.has("ber") for row in rows))
    for plot in plots:
        if not any(map(plot.can_show, rows)):
            raise ValueError(f"plot={plot.name}: {plot.why_missing}")
    look = read_look(config["figure"], list(dict.fromkeys(row.label for row in rows)), len(plots), command.cwd)
    return Replot(rows, plots, look, output or (folders[0] if len(folders) == 1 else None))


def _labelled(folders: Sequence[Path]) -> list[Row]:
    """A label that several folders have is followed by the part of the folder's path that tells them apart."""
    runs = [read_rows(folder) for folder in folders]
    counts = Counter(label for rows in runs for label in {row.label for row in rows})
    names = [folder.name for folder in folders]
    if len(set(names)) < len(names):
        names = [os.path.relpath(folder, os.path.commonpath(folders)) for folder in folders]
    return [
        replace(row, label=f"{row.label} ({name})") if counts[row.label] > 1 else row
        for name, rows in zip(names, runs, strict=True)
        for row in rows
    ]


def _chosen(rows: list[Row], curves: Any) -> list[Row]:
    """The rows of these labels, in their order. A label without its folder's name stands for that of every folder."""
    if curves is None:
        return rows
    chosen: dict[int, Row] = {}
    for label in curves if isinstance(curves, list) and curves else [curves]:
        if not isinstance(label, str):
            raise ValueError(f"with replot, curves must be a list of labels, got {label!r}")
        if not (own := {i: row for i, row in enumerate(rows) if label in (row.label, row.curve.label)}):
            raise ValueError(unknown("curve", label, dict.fromkeys(row.label for row in rows)))
        chosen |= own
    return list(chosen.values())
