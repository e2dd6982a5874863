"""The two CSV files of a run: `realizations.csv` with each draw's values, and `results.csv` with their means."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchrelay.experiments.results.chunks import BLOCK_DRAWS, Arrays
from torchrelay.experiments.results.rows import POWER_COLUMNS, Row, cell, swept_power
from torchrelay.experiments.results.settings import first_number
from torchrelay.experiments.results.store import Store
from torchrelay.experiments.results.summary import STORED, Summary, per_draw
from torchrelay.model.solution import Status
from torchrelay.utils.atomic import atomically

_DRAW_COLUMNS = ("worst_nmse", "mean_nmse", "ber", "worst_ber", "iterations", "x", "sum_rate", "min_rate")


def write_draws(store: Store, realizations: Sequence[int], bound: bool) -> list[Row]:
    """Write `realizations.csv` for so many draws of each curve, and return the rows that sum them up."""
    settings, rows = store.settings, []
    x_keys, power = tuple(settings.values["x.key"] or ()), swept_power([name.powers for name in settings.places])
    names = (*_DRAW_COLUMNS, "lower_bound") if bound else _DRAW_COLUMNS
    with _csv(store.folder / "realizations.csv") as writer:
        writer.writerow(["curve", *POWER_COLUMNS, "realization", "status", *names])
        for (label, value, powers), point in settings.places.items():
            x, chunks, summary = powers[power] if value is None else first_number(value), store.chunks[point], Summary()
            start = [cell(label), *map(cell, powers)]
            for draws, stored in chunks.blocks(realizations[point.curve], BLOCK_DRAWS, STORED):
                stored |= store.bounds[point].read(draws, ["lower_bound"]) if bound else {}
                summary.add(stored)
                writer.writerows([*start, *cells] for cells in _draw_cells(draws, stored, x, names))
            columns = dict(zip(POWER_COLUMNS, powers, strict=True)) | summary.row() | {"x": x}
            rows.append(Row(label, settings.curves[point.curve], x_keys, powers, columns, chunks))
    return rows


def write_means(rows: Sequence[Row], folder: Path) -> None:
    with _csv(folder / "results.csv") as writer:
        writer.writerow(["curve", *rows[0].columns])
        writer.writerows([cell(row.label), *map(cell, row.columns.values())] for row in rows)


@contextmanager
def _csv(path: Path) -> Iterator[Any]:
    with atomically(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        yield csv.writer(file, lineterminator="\n")


def _draw_cells(draws: range, stored: Arrays, x: float, names: Sequence[str]) -> Iterator[list[Any]]:
    values = per_draw(stored) | {"x": np.full(len(draws), x)}
    columns = [values.get(name, np.full(len(draws), np.nan)).tolist() for name in names]
    for index, status, *cells in zip(draws, stored["status"].tolist(), *columns, strict=True):
        yield [index, Status(status).name, *map(cell, cells)]
