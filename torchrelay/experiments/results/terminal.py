"""What a run prints: progress bars, and the table and the warnings at its end."""

import re
import sys
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from torchrelay.experiments.errors import say
from torchrelay.experiments.results.settings import POWER_KEYS, spell_x
from torchrelay.experiments.results.store import Record, read_record
from torchrelay.experiments.results.tables import Row, read_rows

T = TypeVar("T")

_CURVES_IN_SILENCE = 50
_RATES = ("sum_rate", "min_rate")
_REMARKS = {
    "unconverged": "stopped at the iteration limit and are in the means; a larger backend.max_iterations may help",
    "failed": "broke down numerically; the means hold their last good design, if it has a finite MSE",
    "invalid": "hold NaN or infinity in their channels and are left out of the means",
}


@contextmanager
def progress_bar(**keywords: Any) -> Iterator[tqdm]:
    """A bar whose clock keeps ticking while one step takes long. A log file gets it less often than a terminal."""
    interval, tick = (0.1, 1) if sys.stderr.isatty() else (2, 10)
    done = threading.Event()

    def keep_ticking() -> None:
        while not done.wait(tick):
            bar.refresh()

    with tqdm(smoothing=0, miniters=1, mininterval=interval, **keywords) as bar:
        clock = threading.Thread(target=keep_ticking, daemon=True)
        clock.start()
        try:
            yield bar
        finally:
            done.set()
            clock.join()


def checking(curves: Sequence[T], slow: bool = False) -> Iterator[T]:
    """Pass over a job's curves, with a bar if they are many or `slow`."""
    silent = not slow and len(curves) <= _CURVES_IN_SILENCE
    with progress_bar(desc="checking", total=len(curves), unit="curve", disable=silent) as progress:
        for curve in curves:
            yield curve
            progress.update()


def show(folder: Path) -> None:
    """Print the main columns of `results.csv`, and say which draws did not converge and which curves mix revisions."""
    rows, record = read_rows(folder), read_record(folder)
    write_out("\n".join([*_table(rows), f"Results: {folder / 'results.csv'}", f"Plot: {folder / 'plot.png'}"]))
    for label in dict.fromkeys(row.label for row in rows):
        shown, own = printable(label), [row for row in rows if row.label == label]
        for name, remark in _REMARKS.items():
            if count := sum(int(row.columns[name]) for row in own):
                say(f"warning: {shown}: {count} of {sum(row.realizations for row in own)} draws {remark}")
        if record and len(counts := _revisions(record, label, own[0].realizations)) > 1:
            shares = ", ".join(f"{count} from revision {revision}" for revision, count in sorted(counts.items()))
            say(f"warning: {shown}: the draws mix revisions of the solver ({shares}); run.json says which are which")


def printable(label: str) -> str:
    """With escapes for line breaks and other control characters, which would garble the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], label)


def write_out(text: str) -> None:
    """Print to standard output, with escapes for what its encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _table(rows: Sequence[Row]) -> list[str]:
    def number(row: Row, column: str, form: str) -> str:
        if column == "x" and row.spelled:
            return spell_x(row.curve.x)
        return format(row.value(column), form) if row.has(column) else "-"

    columns = [
        (key.rpartition(".")[2], "x", "g") for key in rows[0].x_keys[:1] if key not in POWER_KEYS or rows[0].spelled
    ]
    columns += [("Ps dB", "source_power_db", "g"), ("Pr dB", "relay_power_db", "g"), ("draws", "scored", ".0f")]
    columns += [("worst NMSE", "worst_nmse", "#.4g"), ("95% from", "worst_nmse_low", "#.4g")]
    columns += [("to", "worst_nmse_high", "#.4g"), ("mean NMSE", "mean_nmse", "#.4g")]
    columns += [("bound", "lower_bound", "#.4g")] if "lower_bound" in rows[0].columns else []
    if any(row.curve.values["backend.objective"] in _RATES for row in rows):
        columns += [(name.replace("_", " "), name, "#.4g") for name in _RATES]
    columns += [("BER", "ber", ".2e"), ("errors", "bit_errors", ".0f")] if rows[0].has("bits") else []
    columns += [("converged", "converged", ".1%")]
    columns += [(name, name, ".0f") for name in _REMARKS if any(row.columns[name] for row in rows)]
    columns += [("iterations", "iterations", ".1f"), ("seconds", "seconds", ".2f")]
    table = [["curve", *(title for title, _, _ in columns)]]
    table += [[printable(row.label), *(number(row, column, form) for _, column, form in columns)] for row in rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for label, *cells in table]


def _revisions(record: Record, label: str, reported: int) -> Counter[int]:
    """The number of the curve's reported draws that each revision of its solver made."""
    counts: Counter[int] = Counter()
    for draws, origin in record.stretches(label):
        counts[origin.revision] += len(range(draws.start, min(draws.stop, reported)))
    return +counts
