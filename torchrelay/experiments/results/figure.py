"""The figure of a run: its panels, title and legend, in a style that survives greyscale printing."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D

from torchrelay.experiments.results.plots import Line, Plot, Scene
from torchrelay.experiments.results.settings import nested
from torchrelay.experiments.results.tables import Row
from torchrelay.utils.atomic import atomically

# Okabe and Ito's colours, without the yellow. The lengths share no factor, so styles repeat late.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9")
_MARKERS = ("o", "s", "^", "v", "D", "x", "P", "<", "*", ">", "h")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_STYLE = {"font.size": 9, "pdf.fonttype": 42, "text.usetex": False, "axes.axisbelow": True}
_AXES = {"source_power_db": "Source power $P_s$ (dB)", "relay_power_db": "Relay power $P_r$ (dB)"}
_SYMBOLS = {"pairs": "K", "source_antennas": "N_s", "relay_antennas": "N_r", "destination_antennas": "N_d"}
_PANEL_INCHES = 4.6, 3.5


def save_figure(rows: Sequence[Row], plots: Sequence[Plot], folder: Path) -> None:
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = make_figure(rows, plots)
        for name in ("plot.png", "plot.pdf"):
            with atomically(folder / name) as path:
                figure.savefig(path, dpi=180, bbox_inches="tight")


def make_figure(rows: Sequence[Row], plots: Sequence[Plot]) -> Figure:
    varied = {key: len({row.columns[key] for row in rows}) > 1 for key in _AXES}
    x, other = list(_AXES)[:: -1 if varied["relay_power_db"] and not varied["source_power_db"] else 1]
    lines = _lines(rows, x, other)

    figure = Figure((_PANEL_INCHES[0] * len(plots), _PANEL_INCHES[1]), layout=ConstrainedLayoutEngine(wspace=0.06))
    for axes, plot in zip(figure.subplots(1, len(plots), squeeze=False)[0], plots, strict=True):
        axes.set_ylabel(plot.label)
        plot.draw(axes, Scene(lines, _AXES[x], plots))
    figure.suptitle(_title(rows, None if varied[other] else other, len(plots)), fontsize="medium")
    _add_legend(figure, [_label(line.rows, varied[other]) for line in lines], lines, len(plots))
    return figure


def _lines(rows: Sequence[Row], x: str, other: str) -> list[Line]:
    """One line for each curve and value of the column `other`."""
    groups: dict[tuple[str, float], list[Row]] = {}
    for row in rows:
        groups.setdefault((row.curve.label, row.columns[other]), []).append(row)
    ordered = [sorted(group, key=lambda row: row.columns[x]) for group in groups.values()]
    styles = _styles([group[0] for group in ordered], other)
    return [Line([row.columns[x] for row in group], group, style) for group, style in zip(ordered, styles, strict=True)]


def _styles(lines: list[Row], other: str) -> list[dict[str, Any]]:
    """Colour and marker tell the backend and dashes the setting, where both vary; otherwise all tell the line."""

    def numbered(keys: list[Any]) -> list[int]:
        distinct = list(dict.fromkeys(map(repr, keys)))
        return [distinct.index(repr(key)) for key in keys]

    groups = [(nested(row.curve.values), row.columns[other]) for row in lines]
    marks = numbered([own["backend"] for own, _ in groups])
    dashes = numbered([(own["scenario"], own["channels"], power) for own, power in groups])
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


def _add_legend(figure: Figure, labels: list[str], lines: list[Line], panels: int) -> None:
    fitting = max(1, 75 * panels // (max(len(line) for text in labels for line in text.splitlines()) + 10))
    columns = -(-len(labels) // -(-len(labels) // fitting))
    handles = [Line2D([], [], **line.style) for line in lines]
    legend = figure.legend(
        handles, ["-"] * len(labels), loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns, handlelength=4.5
    )
    legend.set_frame_on(False)
    # Set afterwards, since matplotlib would hide a label that starts with "_" and typeset one that holds "$".
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def _label(rows: list[Row], with_power: bool) -> str:
    label = rows[0].curve.label + (f", Pr = {rows[0].powers.relay_db:g} dB" if with_power else "")
    counts = {name: sum(row.columns[name] for row in rows) for name in ("failed", "invalid")}
    troubles = [f"{count} {name}" for name, count in counts.items() if count]
    return textwrap.fill(label + (f" ({', '.join(troubles)})" if troubles else ""), 60)


def _title(rows: Sequence[Row], fixed_power: str | None, panels: int) -> str:
    """What all curves have in common."""
    shared = {key: x for key, x in rows[0].curve.values.items() if all(row.curve.values.get(key) == x for row in rows)}
    words = ["Two-way" if shared["scenario.two_way"] else "One-way"] if "scenario.two_way" in shared else []
    words += [
        f"${symbol}$ = {shared[f'scenario.{key}']}" for key, symbol in _SYMBOLS.items() if f"scenario.{key}" in shared
    ]
    if fixed_power:
        words.append(f"$P_{fixed_power[0]}$ = {rows[0].columns[fixed_power]:g} dB")
    counts = sorted({row.columns["realizations"] for row in rows})
    draws = f"{' or '.join(map(str, counts))} draws, 95% intervals" if counts != [1] else "1 draw"
    return f"{', '.join(words)}{'; ' if panels > 1 else chr(10)}{draws}"
