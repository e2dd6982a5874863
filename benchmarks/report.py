"""The ratios, tables and plot of a benchmark run."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.contest import GOAL
from benchmarks.measure import Row

_STYLES = {
    "gradient, compiled, complex64": "o-",
    "gradient, eager, complex64": "s-",
    "Adam": "^--",
    "SLSQP": "v--",
    "Table 1 in plain CVXPY": "X",
    "socp": "D",
    "sdp": "d",
    "simplified": "P",
    "sum_mse": "*",
}


def ratios(sections: dict[str, list[Row]]) -> Iterator[Row]:
    """The headline ratios, for as many as the sections that ran allow."""

    def time(section: str, **match: Any) -> float:
        rows = [row for row in sections.get(section, []) if all(row[key] == match[key] for key in match)]
        per_iteration = match.get("run") == "3 iterations"
        return rows[0]["ms per draw"] / (rows[0]["iterations"] if per_iteration else 1) if rows else float("nan")

    found = []
    for case in dict.fromkeys(row["case"] for row in sections.get("contest", [])):

        def of(contender: str, run: str = "to 1%", case: str = case) -> float:
            return time("contest", case=case, contender=contender, run=run)

        peer, cvxpy = min(of("Adam"), of("SLSQP")), of("Table 1 in plain CVXPY", "default")
        for path in ("eager", "compiled"):
            name = f"gradient, {path}, complex64"
            found.append((f"{path} against the faster of SLSQP and Adam", case, peer / of(name)))
            found.append((f"{path} against Table 1 in plain CVXPY", case, cvxpy / of(name)))
            found.append((f"{path}: the default call over the time to 1%", case, of(name, "default") / of(name)))
        for form in ("socp", "sdp"):
            speedup = of(f"plain CVXPY, {form}", "3 iterations") / of(form, "3 iterations")
            found.append((f"an {form} iteration against plain CVXPY", case, speedup))
    comparisons = [("growth", "relay antennas", 90, 9), ("threads", "threads", 1, 2)]
    comparisons += [("growth", "batch", 10 * size, size) for size in (1000, 10_000)]
    for section, axis, top, bottom in comparisons:
        for path in ("eager", "compiled"):
            first, second = (time(section, axis=axis, value=value, path=path) for value in (top, bottom))
            found.append((f"time per draw, {axis} {top} over {bottom}", path, first / second))
    yield from ({"ratio": name, "for": where, "value": value} for name, where, value in found if value == value)


def table(rows: list[Row]) -> str:
    def cell(value: Any) -> str:
        return (f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}") if isinstance(value, float) else str(value)

    lines = [list(rows[0]), ["---"] * len(rows[0]), *([cell(value) for value in row.values()] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write(sections: dict[str, list[Row]], heading: str, folder: Path) -> str:
    """Write `results.md`, a CSV file for each section and the plot. Returns the Markdown."""
    sections = {name: rows for name, rows in (sections | {"ratios": list(ratios(sections))}).items() if rows}
    text = heading
    for name, rows in sections.items():
        with (folder / f"{name}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
        text += f"\n\n## {name}\n\n{table([row for row in rows if row.get('run') != 'part'])}"
    (folder / "results.md").write_text(text + "\n")
    if "contest" in sections:
        _plot(sections["contest"]).savefig(folder / "contest.png", dpi=130)
    return text


def _plot(rows: list[Row]) -> Figure:
    cases = list(dict.fromkeys(row["case"] for row in rows))
    figure = Figure(figsize=(4 * len(cases), 4.4), layout="constrained")
    for axes, case in zip(figure.subplots(1, len(cases), squeeze=False)[0], cases, strict=True):
        here = [row for row in rows if row["case"] == case and row["run"] != "3 iterations"]
        best = here[0]["worst NMSE"] / here[0]["over best"]
        for index, (contender, style) in enumerate(_STYLES.items()):
            points = sorted(
                (row["ms per draw"], best * row["over best"]) for row in here if row["contender"] == contender
            )
            axes.semilogx([x for x, _ in points], [y for _, y in points], style, color=f"C{index}", label=contender)
        axes.axhline(GOAL * best, color="grey", linewidth=0.8, linestyle=":", label="1% above the best known")
        axes.set(title=case, xlabel="time per draw (ms)", ylabel="worst-user NMSE")
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure
