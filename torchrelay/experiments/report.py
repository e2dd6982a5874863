"""The files that a finished run leaves, and the table that it prints."""

import csv
import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchrelay.experiments.curve import Curve
from torchrelay.experiments.errors import say
from torchrelay.experiments.job import Job
from torchrelay.experiments.plot import draw
from torchrelay.experiments.store import Arrays, Point, Store
from torchrelay.experiments.summary import STORED, Summary, per_draw
from torchrelay.files.export import save_designs
from torchrelay.model.status import Status
from torchrelay.utils.atomic import atomically

# Chunks are read back in blocks, which bounds the memory and makes the sums the same for any chunk size.
_BLOCK_DRAWS = 2**16
_DESIGN_BYTES = 2**27
_DESIGN_ARRAYS = ("H", "G", "B", "F", "W", "nmse", "status")
_KEY_COLUMNS = ("curve", "source_power_db", "relay_power_db")
_DRAW_COLUMNS = ("worst_nmse", "mean_nmse", "ber", "worst_ber", "iterations")
_REMARKS = {
    "unconverged": "stopped at the iteration limit and are in the means; a larger backend.max_iterations may help",
    "failed": "broke down numerically; the means hold their last good design, if it has a finite MSE",
    "invalid": "hold NaN or infinity in their channels and are left out of the means",
}


def write_results(job: Job, store: Store) -> None:
    """Write the per-realization values, the designs, the plots and, last of all, `results.csv`."""
    rows = []
    with _csv(store.folder / "realizations.csv") as writer:
        writer.writerow([*_KEY_COLUMNS, "realization", "status", *_DRAW_COLUMNS])
        for c, curve in enumerate(job.curves):
            for p, powers in enumerate(curve.points):
                key, summary = (curve.label, *powers), Summary()
                for draws in _blocks(curve.realizations, _BLOCK_DRAWS):
                    stored = store.read((c, p), draws, STORED)
                    summary.add(stored)
                    writer.writerows(_draw_rows(key, draws, stored))
                rows.append(dict(zip(_KEY_COLUMNS, key, strict=True)) | summary.row())
                if job.config.designs:
                    _export(store, (c, p), curve, job.config.designs)
    draw(job, rows, store.folder)
    with _csv(store.folder / "results.csv") as writer:
        writer.writerows([list(rows[0]), *([_cell(x) for x in row.values()] for row in rows)])


def show(folder: Path) -> None:
    """Print the main columns of `results.csv`, and say which draws did not converge."""
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))

    def number(row: dict[str, str], column: str, form: str) -> str:
        return format(float(row[column]), form) if row[column] else "-"

    columns = [("Ps dB", "source_power_db", "g"), ("Pr dB", "relay_power_db", "g"), ("draws", "scored", ".0f")]
    columns += [("worst NMSE", "worst_nmse", "#.4g"), ("95% from", "worst_nmse_low", "#.4g")]
    columns += [("to", "worst_nmse_high", "#.4g"), ("mean NMSE", "mean_nmse", "#.4g")]
    columns += [("BER", "ber", ".2e"), ("errors", "bit_errors", ".0f")] if rows[0]["bits"] else []
    columns += [("converged", "converged", ".1%")]
    columns += [(name, name, ".0f") for name in _REMARKS if any(int(row[name]) for row in rows)]
    columns += [("iterations", "iterations", ".1f"), ("seconds", "seconds", ".2f")]
    table = [["curve", *(title for title, _, _ in columns)]]
    table += [[row["curve"], *(number(row, column, form) for _, column, form in columns)] for row in rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ["  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for label, *cells in table]
    text = "\n".join([*lines, f"Results: {folder / 'results.csv'}", f"Plot: {folder / 'plot.png'}"])
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)

    for label in dict.fromkeys(row["curve"] for row in rows):
        own = [row for row in rows if row["curve"] == label]
        for name, remark in _REMARKS.items():
            if count := sum(int(row[name]) for row in own):
                say(f"warning: {label}: {count} of {sum(int(row['realizations']) for row in own)} draws {remark}")


@contextmanager
def _csv(path: Path) -> Iterator[Any]:
    with atomically(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        yield csv.writer(file, lineterminator="\n")


def _cell(value: Any) -> str:
    if isinstance(value, str):
        # A spreadsheet would run such a label as a formula.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if math.isnan(value) else str(value).removesuffix(".0")


def _blocks(count: int, size: int) -> Iterator[range]:
    return (range(first, min(first + size, count)) for first in range(0, count, size))


def _draw_rows(key: tuple[Any, ...], draws: range, stored: Arrays) -> Iterator[list[Any]]:
    values, start = per_draw(stored), [_cell(x) for x in key]
    columns = [values.get(name, np.full(len(draws), np.nan)).tolist() for name in _DRAW_COLUMNS]
    for index, status, *cells in zip(draws, stored["status"].tolist(), *columns, strict=True):
        yield [*start, index, Status(status).name, *map(_cell, cells)]


def _export(store: Store, point: Point, curve: Curve, extension: str) -> None:
    Ps, Pr = curve.points[point[1]]
    name = f"{point[0]}_{re.sub(r'[^A-Za-z0-9]+', '-', curve.label)[:60]}_Ps{_cell(Ps)}_Pr{_cell(Pr)}"
    draw_bytes = sum(x.nbytes for x in store.read(point, range(1), _DESIGN_ARRAYS).values())
    (store.folder / "designs").mkdir(exist_ok=True)
    for draws in _blocks(curve.realizations, max(1, _DESIGN_BYTES // draw_bytes)):
        arrays = store.read(point, draws, _DESIGN_ARRAYS) | {"realization": np.array(draws)}
        save_designs(store.folder / "designs" / f"{name}_from{draws.start}.{extension}", arrays)
