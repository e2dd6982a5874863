"""The figure of a run: one panel for each plotted column, in a style that survives greyscale printing."""

import textwrap
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from torchrelay.experiments.job import Job
from torchrelay.experiments.summary import PLOTTABLE
from torchrelay.utils.atomic import atomically

# Okabe and Ito's colours, without the yellow. The lengths share no factor, so styles repeat late.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9")
_MARKERS = ("o", "s", "^", "v", "D", "x", "P", "<", "*", ">", "h")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_STYLE = {"font.size": 9, "pdf.fonttype": 42, "text.usetex": False, "axes.axisbelow": True}
_AXES = {"source_power_db": "Source power $P_s$ (dB)", "relay_power_db": "Relay power $P_r$ (dB)"}
_SYMBOLS = {"pairs": "K", "source_antennas": "N_s", "relay_antennas": "N_r", "destination_antennas": "N_d"}
_PANEL_INCHES = 4.6, 3.5

Row = dict[str, Any]


def draw(job: Job, rows: list[Row], folder: Path) -> None:
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = make_figure(job, rows)
        for name in ("plot.png", "plot.pdf"):
            with atomically(folder / name) as path:
                figure.savefig(path, dpi=180, bbox_inches="tight")


def make_figure(job: Job, rows: list[Row]) -> Figure:
    varied = {key: len({row[key] for row in rows}) > 1 for key in _AXES}
    x, other = list(_AXES)[:: -1 if varied["relay_power_db"] and not varied["source_power_db"] else 1]
    lines: dict[tuple[str, float], list[Row]] = {}
    for row in sorted(rows, key=lambda row: [curve.label for curve in job.curves].index(row["curve"])):
        lines.setdefault((row["curve"], row[other]), []).append(row)
    styles = _styles(job, list(lines))

    figure = Figure((_PANEL_INCHES[0] * len(job.panels), _PANEL_INCHES[1]), layout=ConstrainedLayoutEngine(wspace=0.06))
    for axes, column in zip(figure.subplots(1, len(job.panels), squeeze=False)[0], job.panels, strict=True):
        for points, style in zip(lines.values(), styles, strict=True):
            _line(axes, sorted(points, key=lambda row: row[x]), x, column, style)
        # The worst and the mean of one quantity share a scale.
        alike = [name for name in job.panels if name.rpartition("_")[2] == column.rpartition("_")[2]]
        values, highs = ([row[name + end] for name in alike for row in rows] for end in ("", "_high"))
        _frame(axes, [row[x] for row in rows], values, highs)
        axes.set(xlabel=_AXES[x], ylabel=PLOTTABLE[column])
    figure.suptitle(_title(job, rows, None if varied[other] else other), fontsize="medium")

    labels = [_label(points, varied[other]) for points in lines.values()]
    fitting = max(1, 75 * len(job.panels) // (max(len(line) for text in labels for line in text.splitlines()) + 10))
    columns = -(-len(labels) // -(-len(labels) // fitting))
    handles = [Line2D([], [], **style) for style in styles]
    legend = figure.legend(
        handles, ["-"] * len(labels), loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns, handlelength=4.5
    )
    legend.set_frame_on(False)
    # Set afterwards, since matplotlib would hide a label that starts with "_" and typeset one that holds "$".
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return figure


def _styles(job: Job, lines: list[tuple[str, float]]) -> list[dict[str, Any]]:
    """Colour and marker tell the backend and dashes the setting, where both vary; otherwise all tell the line."""
    settings = {curve.label: curve.settings for curve in job.curves}

    def numbered(keys: list[Any]) -> list[int]:
        distinct = list(dict.fromkeys(map(repr, keys)))
        return [distinct.index(repr(key)) for key in keys]

    marks = numbered([settings[label]["backend"] for label, _ in lines])
    dashes = numbered([(settings[label]["scenario"], settings[label]["channels"], power) for label, power in lines])
    apart = len(set(zip(marks, dashes, strict=True))) == len(lines)
    if not (apart and max(marks) and 0 < max(dashes) < len(_DASHES)):
        marks = dashes = list(range(len(lines)))
    return [
        {
            "color": _COLOURS[mark % len(_COLOURS)],
            "marker": _MARKERS[mark % len(_MARKERS)],
            "linestyle": _DASHES[dash % len(_DASHES)],
            "markerfacecolor": "none",
            "markersize": 5,
            "linewidth": 1.2,
        }
        for mark, dash in zip(marks, dashes, strict=True)
    ]


def _line(axes: Axes, rows: list[Row], x: str, column: str, style: dict[str, Any]) -> None:
    powers, value, low, high = (
        np.array([row[name] for row in rows], float) for name in (x, column, f"{column}_low", f"{column}_high")
    )
    value[~(value > 0)] = np.nan  # No errors seen is no measurement of a rate.
    axes.errorbar(powers, value, np.stack([value - low, high - value]), elinewidth=0.7, capsize=2, **style)


def _frame(axes: Axes, powers: list[float], values: list[float], highs: list[float]) -> None:
    if len(set(powers)) <= 11:
        axes.set_xticks(sorted(set(powers)))
    margin = 0.04 * (max(powers) - min(powers)) or 1
    axes.set_xlim(min(powers) - margin, max(powers) + margin)
    shown = [np.fmax(value, high) for value, high in zip(values, highs, strict=True) if value > 0]
    if not shown:
        axes.text(0.5, 0.5, "no value above zero", ha="center", transform=axes.transAxes)
        axes.set_yticks([])
        return
    # The limits follow the means, so an interval that reaches zero runs off the bottom.
    least, most = min(value for value in values if value > 0), max(shown)
    pad = max((most / least) ** 0.08, 1.1)
    axes.set(yscale="log", ylim=(least / pad, most * pad))
    if most / least < 100:
        steps = (1, 2, 5) if most / least > 12 else (1, 1.5, 2, 3, 4, 5, 6, 8)
        evenly = MaxNLocator(7, steps=[1, 2, 5, 10])
        axes.yaxis.set_major_locator(LogLocator(subs=steps) if most / least > 3 else evenly)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(which="major", color="0.85", linewidth=0.6)
    axes.grid(which="minor", axis="y", color="0.93", linewidth=0.4)


def _label(rows: list[Row], with_power: bool) -> str:
    label = rows[0]["curve"] + (f", Pr = {rows[0]['relay_power_db']:g} dB" if with_power else "")
    troubles = [f"{count} {name}" for name in ("failed", "invalid") if (count := sum(row[name] for row in rows))]
    return textwrap.fill(label + (f" ({', '.join(troubles)})" if troubles else ""), 60)


def _title(job: Job, rows: list[Row], fixed_power: str | None) -> str:
    """What all curves have in common."""
    first = job.curves[0].scenario
    shared = {key for key in first if all(curve.scenario[key] == first[key] for curve in job.curves)}
    words = ["Two-way" if first["two_way"] else "One-way"] if "two_way" in shared else []
    words += [f"${symbol}$ = {first[key]}" for key, symbol in _SYMBOLS.items() if key in shared]
    if fixed_power:
        words.append(f"$P_{fixed_power[0]}$ = {rows[0][fixed_power]:g} dB")
    counts = sorted({row["realizations"] for row in rows})
    draws = f"{' or '.join(map(str, counts))} draws, 95% intervals" if counts != [1] else "1 draw"
    return f"{', '.join(words)}{'; ' if len(job.panels) > 1 else chr(10)}{draws}"
