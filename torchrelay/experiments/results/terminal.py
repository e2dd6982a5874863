"""The table and the warnings that a finished run prints."""

import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from torchrelay.experiments.errors import say
from torchrelay.experiments.results.origins import overlap
from torchrelay.experiments.results.record import Record, read_record
from torchrelay.experiments.results.rows import Row, read_rows
from torchrelay.experiments.results.settings import POWER_KEYS

_RATES = ("sum_rate", "min_rate")
_REMARKS = {
    "unconverged": "stopped at the iteration limit and are in the means; a larger backend.max_iterations may help",
    "failed": "broke down numerically; the means hold their last good design, if it has a finite MSE",
    "invalid": "hold NaN or infinity in their channels and are left out of the means",
}


def show(folder: Path) -> None:
    """Print the main columns of `results.csv`, and say which draws did not converge and which curves mix revisions."""
    rows, record = read_rows(folder), read_record(folder)
    write_out("\n".join([*_table(rows), f"Results: {folder / 'results.csv'}", f"Plot: {folder / 'plot.png'}"]))
    for label in dict.fromkeys(row.label for row in rows):
        own = [row for row in rows if row.label == label]
        for name, remark in _REMARKS.items():
            if count := sum(int(row.columns[name]) for row in own):
                say(f"warning: {label}: {count} of {sum(row.realizations for row in own)} draws {remark}")
        if record and len(counts := _revisions(record, label, range(own[0].realizations))) > 1:
            shares = ", ".join(f"{count} from revision {revision}" for revision, count in sorted(counts.items()))
            say(f"warning: {label}: the draws mix revisions of the solver ({shares}); run.json says which are which")


def write_out(text: str) -> None:
    """Print to standard output, with escapes for what its encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _table(rows: Sequence[Row]) -> list[str]:
    def number(row: Row, column: str, form: str) -> str:
        return format(row.value(column), form) if row.has(column) else "-"

    columns = [(key.rpartition(".")[2], "x", "g") for key in rows[0].x_keys[:1] if key not in POWER_KEYS]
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
    table += [[row.label, *(number(row, column, form) for _, column, form in columns)] for row in rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for label, *cells in table]


def _revisions(record: Record, label: str, reported: range) -> Counter[int]:
    """The number of the curve's reported draws that each revision of its solver made."""
    counts: Counter[int] = Counter()
    for draws, origin in record.stretches(label):
        counts[origin.revision] += len(overlap(draws, reported))
    return +counts
