"""The table and the warnings that a finished run prints."""

import csv
import sys
from collections import Counter
from pathlib import Path

from torchrelay.experiments.errors import say
from torchrelay.experiments.results.origins import overlap
from torchrelay.experiments.results.record import Record, read_record

_REMARKS = {
    "unconverged": "stopped at the iteration limit and are in the means; a larger backend.max_iterations may help",
    "failed": "broke down numerically; the means hold their last good design, if it has a finite MSE",
    "invalid": "hold NaN or infinity in their channels and are left out of the means",
}


def show(folder: Path) -> None:
    """Print the main columns of `results.csv`, and say which draws did not converge and which curves mix revisions."""
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    text = "\n".join([*_table(rows), f"Results: {folder / 'results.csv'}", f"Plot: {folder / 'plot.png'}"])
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)

    record = read_record(folder)
    for curve, label in enumerate(dict.fromkeys(row["curve"] for row in rows)):
        own = [row for row in rows if row["curve"] == label]
        for name, remark in _REMARKS.items():
            if count := sum(int(row[name]) for row in own):
                say(f"warning: {label}: {count} of {sum(int(row['realizations']) for row in own)} draws {remark}")
        if record and len(counts := _revisions(record, curve, range(int(own[0]["realizations"])))) > 1:
            shares = ", ".join(f"{count} from revision {revision}" for revision, count in sorted(counts.items()))
            say(f"warning: {label}: the draws mix revisions of the solver ({shares}); run.json says which are which")


def _table(rows: list[dict[str, str]]) -> list[str]:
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
    return ["  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for label, *cells in table]


def _revisions(record: Record, curve: int, reported: range) -> Counter[int]:
    """The number of the curve's reported draws that each revision of its solver made."""
    counts: Counter[int] = Counter()
    for draws, origin in record.stretches(curve):
        counts[origin.revision] += len(overlap(draws, reported))
    return +counts
