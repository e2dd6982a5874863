"""A row of a run's results, and reading the rows back from `results.csv`."""

import csv
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchrelay.experiments.results.chunks import Chunks, chunks_of
from torchrelay.experiments.results.record import Record, read_record
from torchrelay.experiments.results.settings import CurveSettings, Powers, first_number

POWER_COLUMNS = ("source_power_db", "relay_power_db")
_ALWAYS = ("realizations", "scored", "worst_nmse", "unconverged", "failed", "invalid")


@dataclass(frozen=True)
class Row:
    """One curve at one x value and pair of powers.

    Attributes:
        label: Its name in a legend: the curve's, unless it is shown beside a namesake.
        curve: Its settings.
        x_keys: The run's `x.key`, which may be empty.
        powers: Its pair of powers.
        columns: Its numbers in `results.csv`, NaN for an empty cell.
        chunks: The draws behind them.
    """

    label: str
    curve: CurveSettings
    x_keys: tuple[str, ...]
    powers: Powers
    columns: Mapping[str, float]
    chunks: Chunks

    @property
    def realizations(self) -> int:
        return int(self.columns["realizations"])

    def value(self, column: str) -> float:
        """NaN also for a column that is newer than the table."""
        return self.columns.get(column, math.nan)

    def has(self, column: str) -> bool:
        return not math.isnan(self.value(column))


def swept_power(pairs: Sequence[Powers]) -> int:
    """Which power is the x-axis of a run without an `x.key`: 0 for the source's, 1 if only the relay's varies."""
    sources, relays = map(set, zip(*pairs, strict=True))
    return int(len(sources) == 1 < len(relays))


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
    places = {
        (cell(label), None if x is None else first_number(x), powers): point
        for (label, x, powers), point in settings.places.items()
    }
    for line in table:
        columns = {name: math.nan if text == "" else float(text) for name, text in line.items() if name != "curve"}
        if not columns.keys() >= set(_ALWAYS):
            raise ValueError
        powers = Powers(*(columns[name] for name in POWER_COLUMNS))
        point = places[line["curve"], columns["x"] if x_keys else None, powers]
        curve = settings.curves[point.curve]
        rows.append(Row(curve.label, curve, x_keys, powers, columns, chunks_of(record.folder, point)))
    return rows
