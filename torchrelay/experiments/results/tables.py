"""The two CSV files of a run: `realizations.csv` with each draw's values, and `results.csv` with their means."""

import csv
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchrelay.experiments.results.chunks import Arrays, Chunks
from torchrelay.experiments.results.settings import CurveSettings, Powers
from torchrelay.experiments.results.store import Store
from torchrelay.experiments.results.summary import STORED, Summary, per_draw
from torchrelay.model.status import Status
from torchrelay.utils.atomic import atomically

# Chunks are read back in blocks, which bounds the memory and makes the sums the same for any chunk size.
_BLOCK_DRAWS = 2**16
_POWER_COLUMNS = ("source_power_db", "relay_power_db")
_DRAW_COLUMNS = ("worst_nmse", "mean_nmse", "ber", "worst_ber", "iterations")


@dataclass(frozen=True)
class Row:
    """One curve at one pair of powers: the numbers of its row in `results.csv`, and the chunks behind them."""

    curve: CurveSettings
    powers: Powers
    columns: Mapping[str, float]
    chunks: Chunks

    @property
    def realizations(self) -> int:
        return int(self.columns["realizations"])


def write_draws(store: Store, realizations: Sequence[int]) -> list[Row]:
    """Write `realizations.csv` for so many draws of each curve, and return the rows that sum them up."""
    rows = []
    with _csv(store.folder / "realizations.csv") as writer:
        writer.writerow(["curve", *_POWER_COLUMNS, "realization", "status", *_DRAW_COLUMNS])
        for point, chunks in store.chunks.items():
            curve, summary = store.settings.curves[point.curve], Summary()
            powers = curve.points[point.powers]
            for draws, stored in chunks.blocks(realizations[point.curve], _BLOCK_DRAWS, STORED):
                summary.add(stored)
                writer.writerows(_draw_lines([cell(x) for x in (curve.label, *powers)], draws, stored))
            rows.append(Row(curve, powers, dict(zip(_POWER_COLUMNS, powers, strict=True)) | summary.row(), chunks))
    return rows


def write_means(rows: Sequence[Row], folder: Path) -> None:
    with _csv(folder / "results.csv") as writer:
        writer.writerow(["curve", *rows[0].columns])
        writer.writerows([cell(row.curve.label), *map(cell, row.columns.values())] for row in rows)


def cell(value: str | float) -> str:
    if isinstance(value, str):
        # A spreadsheet would run such a label as a formula.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if math.isnan(value) else str(value).removesuffix(".0")


@contextmanager
def _csv(path: Path) -> Iterator[Any]:
    with atomically(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        yield csv.writer(file, lineterminator="\n")


def _draw_lines(start: list[str], draws: range, stored: Arrays) -> Iterator[list[Any]]:
    values = per_draw(stored)
    columns = [values.get(name, np.full(len(draws), np.nan)).tolist() for name in _DRAW_COLUMNS]
    for index, status, *cells in zip(draws, stored["status"].tolist(), *columns, strict=True):
        yield [*start, index, Status(status).name, *map(cell, cells)]
