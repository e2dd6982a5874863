"""The tables of a run: `realizations.csv`, `results.csv` with its means and intervals, and the exported designs.

A new column gets its value for each draw in `_per_draw`, from the arrays in `_STORED`, and its place in `_Summary.row`.
"""

import csv
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from scipy.special import stdtrit

from torchrelay.experiments.results.chunks import BLOCK_DRAWS, Arrays, Chunks, chunks_of
from torchrelay.experiments.results.settings import CurveSettings, Point, Powers, spell_x, split_x
from torchrelay.experiments.results.store import Record, Store, read_record
from torchrelay.files.export import save_designs
from torchrelay.model.solution import Status
from torchrelay.utils.atomic import atomically

DESIGN_FORMATS = ("npz", "mat")
POWER_COLUMNS = ("source_power_db", "relay_power_db")
_ALWAYS = ("realizations", "scored", "worst_nmse", "unconverged", "failed", "invalid")
_DRAW_COLUMNS = ("worst_nmse", "mean_nmse", "ber", "worst_ber", "iterations", "x", "sum_rate", "min_rate")
_STORED = ("status", "iterations", "seconds", "draw_seconds", "nmse", "rate", "predicted_nmse", "bit_errors", "bits")
_NEEDS_QUOTES = re.compile('[,"\r\n]').search
_TAIL = 0.025
_FILE_BYTES = 2**27
_ARRAYS = ("H", "G", "B", "F", "W", "direct", "nmse", "status")


@dataclass(frozen=True)
class Row:
    """One curve at one x value and pair of powers."""

    label: str  # Its name in a legend: the curve's, unless it is shown beside a namesake.
    curve: CurveSettings
    x_keys: tuple[str, ...]  # The run's `x.key`, which may be empty.
    powers: Powers
    columns: Mapping[str, float]  # Its numbers in `results.csv`, NaN for an empty cell.
    chunks: Chunks
    spelled: bool = False  # Whether the run has x values that the column `x` cannot tell, and so has `x_value`.

    @property
    def realizations(self) -> int:
        return int(self.columns["realizations"])

    def value(self, column: str) -> float:
        """NaN also for a column that is newer than the table."""
        return self.columns.get(column, math.nan)

    def has(self, column: str) -> bool:
        return not math.isnan(self.value(column))


def _per_draw(stored: Arrays) -> Arrays:
    """One value for each draw and column, NaN where there is none."""
    nmse = stored["nmse"].astype(np.float64)
    values = {"worst_nmse": nmse.max(-1), "mean_nmse": nmse.mean(-1)}
    values["iterations"] = np.where(stored["status"] == Status.INVALID_INPUT, np.nan, stored["iterations"])
    if "rate" in stored:
        values |= {"sum_rate": stored["rate"].sum(-1, np.float64), "min_rate": stored["rate"].min(-1).astype(float)}
    if "draw_seconds" in stored:
        values["draw_seconds"] = stored["draw_seconds"]
    if "lower_bound" in stored:  # Over the same draws as the mean that it bounds.
        values["lower_bound"] = np.where(np.isfinite(values["worst_nmse"]), stored["lower_bound"], np.nan).astype(float)
    if "predicted_nmse" in stored:
        values["predicted_worst_nmse"] = stored["predicted_nmse"].astype(np.float64).max(-1)
    if "bits" in stored:
        errors, bits = stored["bit_errors"], np.where(stored["bits"] > 0, stored["bits"], np.nan)
        values |= {"ber": errors.sum(-1) / bits.sum(-1), "worst_ber": (errors / bits).max(-1)}
    return values


class Mean:
    """A mean and its 95% Student interval, gathered block by block. Values that are not finite are left out."""

    def __init__(self) -> None:
        self.count, self._mean, self._squares = 0, 0.0, 0.0

    def add(self, values: np.ndarray) -> None:
        values = values[np.isfinite(values)]
        if len(values):
            total, shift = self.count + len(values), float(values.mean()) - self._mean
            self._squares += float(values.var()) * len(values) + shift**2 * self.count * len(values) / total
            self._mean += shift * len(values) / total
            self.count = total

    @property
    def value(self) -> float:
        return self._mean if self.count else math.nan

    @property
    def interval(self) -> tuple[float, float]:
        if self.count < 2:
            return math.nan, math.nan
        half = float(stdtrit(self.count - 1, 1 - _TAIL)) * math.sqrt(self._squares / (self.count - 1) / self.count)
        return max(self._mean - half, 0), self._mean + half


class _Summary:
    """The statistics of one curve at one pair of powers."""

    def __init__(self) -> None:
        self._means: defaultdict[str, Mean] = defaultdict(Mean)
        self._statuses: Counter[int] = Counter()
        self._counts: Counter[str] = Counter()
        self._seconds = 0.0

    def add(self, stored: Arrays) -> None:
        for name, values in _per_draw(stored).items():
            self._means[name].add(values)
        self._statuses.update(stored["status"].tolist())
        self._counts.update({name: int(stored[name].sum()) for name in ("bit_errors", "bits") if name in stored})
        self._seconds += float(stored["seconds"].sum())

    def row(self) -> dict[str, float]:
        draws = self._statuses.total()
        return {
            "realizations": draws,
            "scored": self._means["worst_nmse"].count,
            **self._with_interval("worst_nmse"),
            **self._with_interval("mean_nmse"),
            "predicted_worst_nmse": self._means["predicted_worst_nmse"].value,
            **self._with_interval("ber"),
            **self._with_interval("worst_ber"),
            "bit_errors": self._counts.get("bit_errors", math.nan),
            "bits": self._counts.get("bits", math.nan),
            "converged": self._statuses[Status.CONVERGED] / draws,
            "unconverged": self._statuses[Status.MAX_ITERATIONS],
            "failed": self._statuses[Status.FAILED],
            "invalid": self._statuses[Status.INVALID_INPUT],
            **self._with_interval("iterations"),
            "seconds": self._seconds,
            "draw_seconds": self._means["draw_seconds"].value,
            **self._over_all_draws("sum_rate"),
            **self._over_all_draws("min_rate"),
            **({"lower_bound": self._means["lower_bound"].value} if "lower_bound" in self._means else {}),
        }

    def _over_all_draws(self, name: str) -> dict[str, float]:
        """Empty where some draws were stored without the value, since the row would claim them all."""
        columns, whole = self._with_interval(name), self._means[name].count == self._means["worst_nmse"].count
        return columns if whole else dict.fromkeys(columns, math.nan)

    def _with_interval(self, name: str) -> dict[str, float]:
        mean = self._means[name]
        low, high = mean.interval
        if name.endswith("ber") and mean.value == 0:
            # No spread to measure. The BER cannot exceed the chance that a draw has any error, which this bounds.
            low, high = 0, 1 - _TAIL ** (1 / mean.count)
        return {name: mean.value, f"{name}_low": low, f"{name}_high": high}


def write_draws(store: Store, realizations: Sequence[int], bound: bool) -> list[Row]:
    """Write `realizations.csv` for so many draws of each curve, and return the rows that sum them up."""
    settings, rows = store.settings, []
    x_keys, places = tuple(settings.values["x.key"] or ()), settings.x_places
    spelled = any(name.x is not None and split_x(name.x, len(x_keys))[0] != x for name, x in places.items())
    names = (*_DRAW_COLUMNS, "lower_bound") if bound else _DRAW_COLUMNS
    with _open_csv(store.folder / "realizations.csv") as file:
        file.write(_line(["curve", *POWER_COLUMNS, "realization", "status", *names]))
        for name, point in settings.places.items():
            label, powers, x = name.label, name.powers, places[name]
            chunks, summary = store.chunks[point], _Summary()
            for draws, stored in chunks.blocks(realizations[point.curve], BLOCK_DRAWS, _STORED):
                stored |= store.bounds[point].read(draws, ["lower_bound"]) if bound else {}
                summary.add(stored)
                file.writelines(_line([label, *powers, *cells]) for cells in _draw_cells(draws, stored, x, names))
            columns = dict(zip(POWER_COLUMNS, powers, strict=True)) | summary.row() | {"x": x}
            rows.append(Row(label, settings.curves[point.curve], x_keys, powers, columns, chunks, spelled))
    return rows


def _draw_cells(draws: range, stored: Arrays, x: float, names: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    values = _per_draw(stored) | {"x": np.full(len(draws), x)}
    columns = [values.get(name, np.full(len(draws), np.nan)).tolist() for name in names]
    return zip(draws, (Status(status).name for status in stored["status"].tolist()), *columns, strict=True)


def write_means(rows: Sequence[Row], folder: Path) -> None:
    table = [
        {"curve": row.label, **row.columns} | ({"x_value": spell_x(row.curve.x)} if row.spelled else {}) for row in rows
    ]
    with _open_csv(folder / "results.csv") as file:
        file.write(_line(table[0]))
        file.writelines(_line(line.values()) for line in table)


@contextmanager
def _open_csv(path: Path) -> Iterator[TextIO]:
    with atomically(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        yield file


def _line(values: Iterable[Any]) -> str:
    """`csv.writer` of Python 3.11 leaves a carriage return unquoted unless it ends lines with one."""
    cells = ('"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES(text) else text for text in map(cell, values))
    return ",".join(cells) + "\n"


def cell(value: str | float) -> str:
    if isinstance(value, str):
        # A spreadsheet would run such a label as a formula.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if math.isnan(value) else str(value).removesuffix(".0")


def read_rows(folder: Path) -> list[Row]:
    """The rows of the last command that finished in `folder`."""
    if not (folder / "run.json").is_file():
        inner = sorted(path.parent for path in folder.glob("*/run.json"))
        hint = f": name those inside it, such as {inner[0]}" if inner else ""
        raise ValueError(f"{folder} is not a run folder{hint}")
    record, path = read_record(folder), folder / "results.csv"
    if record is None or not path.is_file():
        raise ValueError(f"{folder} has no results.csv yet: run its command again to finish it")
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            if rows := _rows(record, list(csv.DictReader(file))):
                return rows
    except (ValueError, KeyError, TypeError, csv.Error):
        pass
    raise ValueError(f"{path} is not as the run wrote it: run its command again, which solves nothing, to restore it")


def _rows(record: Record, table: list[dict[str, str]]) -> list[Row]:
    settings, rows = record.settings, []
    x_keys = tuple(settings.values.get("x.key") or ())
    places: dict[tuple[Any, ...], Point] = {}
    for (label, x, powers), point in settings.places.items():
        # A row is known by its `x_value`, or else by its `x`. Of two that share it, the first with draws is meant.
        for name in [None] if x is None else [cell(spell_x(x)), split_x(x, len(x_keys))[0]]:
            key = cell(label), name, powers
            if key not in places or not chunks_of(record.folder, places[key]).exist():
                places[key] = point
    for line in table:
        label, x_text = line.pop("curve"), line.pop("x_value", None)
        columns = {name: math.nan if text == "" else float(text) for name, text in line.items()}
        if not columns.keys() >= set(_ALWAYS):
            raise ValueError
        powers = Powers(*(columns[name] for name in POWER_COLUMNS))
        point = places[label, x_text or (columns["x"] if x_keys else None), powers]
        curve = settings.curves[point.curve]
        rows.append(Row(curve.label, curve, x_keys, powers, columns, chunks_of(record.folder, point), bool(x_text)))
    return rows


def export_designs(
    rows: Sequence[Row], networks: Iterable[Arrays], labels: Sequence[str], extension: str, folder: Path
) -> None:
    """Write one file for each row and its network, or several where it is large. `labels` numbers the curves."""
    (folder / "designs").mkdir(exist_ok=True)
    for row, network in zip(rows, networks, strict=True):
        label, (source, relay) = re.sub(r"[^A-Za-z0-9]+", "-", row.label)[:60], row.powers
        x = f"_x{cell(row.columns['x'])}" if row.x_keys else ""
        name = f"{labels.index(row.label)}_{label}{x}_Ps{cell(source)}_Pr{cell(relay)}"
        if extension == "mat":  # MATLAB would round an MSE that is divided by an integer.
            network = {key: x.astype(float) if x.dtype.kind == "i" else x for key, x in network.items()}
        draw_bytes = sum(x.nbytes for x in row.chunks.read(range(1), _ARRAYS).values())
        for draws, arrays in row.chunks.blocks(row.realizations, max(1, _FILE_BYTES // draw_bytes), _ARRAYS):
            path = folder / "designs" / f"{name}_from{draws.start}.{extension}"
            if extension == "mat" and "direct" in arrays:  # The axes are reversed next, to direct(:, :, k, j, i).
                arrays["direct"] = arrays["direct"].transpose(0, 2, 1, 4, 3)
            save_designs(path, arrays | network | {"realization": np.array(draws)})
