"""The figure of a run: its panels, title and legend, in a style that survives greyscale printing."""

import math
import re
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

from torchrelay.experiments.results.lines import Limits, Line, Look, axis_label, make_lines, spelled_values
from torchrelay.experiments.results.plots import Plot, Scene, finish_axes
from torchrelay.experiments.results.settings import common_values
from torchrelay.experiments.results.tables import Row
from torchrelay.utils.atomic import atomically

_SYMBOLS = {"pairs": "K", "source_antennas": "N_s", "relay_antennas": "N_r", "destination_antennas": "N_d"}
_PANEL_INCHES = 4.6, 3.5
_MOST_LEGEND_COLUMNS = 8


def save_figure(rows: Sequence[Row], plots: Sequence[Plot], look: Look, folder: Path) -> None:
    with matplotlib.rc_context(look.settings):
        figure = make_figure(rows, plots, look)
        for name in ("plot.png", "plot.pdf"):
            with atomically(folder / name) as path:
                figure.savefig(path, dpi=180)


def make_figure(rows: Sequence[Row], plots: Sequence[Plot], look: Look) -> Figure:
    scene = Scene(make_lines(rows, look), axis_label(rows), plots, look.x_scale, spelled_values(rows))
    down, across = _grid(len(plots), look.size)
    size = look.size or (_PANEL_INCHES[0] * across, _PANEL_INCHES[1] * down)
    figure = Figure(size, layout=ConstrainedLayoutEngine(wspace=0.06))
    for panel, plot in enumerate(plots):
        axes = figure.add_subplot(down, across, panel + 1)
        axes.set_ylabel(plot.label)
        _draw(axes, plot, scene)
        _adjust(axes, look, panel)
        finish_axes(axes)
    _add_title(figure, rows, scene, look)
    more = {line.label: line for plot in plots for line in plot.more_lines(scene)}
    legend = _add_legend(figure, [*scene.lines, *more.values()])
    if look.size is None:
        figure.set_figheight(size[1] + legend.get_window_extent().height / figure.dpi)
    return figure


def _grid(panels: int, size: tuple[float, float] | None) -> tuple[int, int]:
    """Panels down and across: up to three in a row, or in a given size those that come nearest their usual shape."""
    if size is None:
        down = math.ceil(panels / 3)
        return down, math.ceil(panels / down)
    shape = size[0] / size[1] * _PANEL_INCHES[1] / _PANEL_INCHES[0]
    grids = [(math.ceil(panels / across), across) for across in range(1, panels + 1)]
    return min(grids, key=lambda grid: abs(math.log(shape * grid[0] / grid[1])) + grid[0] * grid[1] / panels)


def _draw(axes: Axes, plot: Plot, scene: Scene) -> None:
    lines = []
    for line in scene.lines:
        shown = [i for i, row in enumerate(line.rows) if plot.can_show(row)]
        if len(shown) < len(line.rows):
            what = "some points of " if shown else ""
            warnings.warn(f"plot={plot.name} leaves out {what}{line.label!r}: {plot.why_missing}", stacklevel=2)
        if shown:
            lines.append(line._replace(x=[line.x[i] for i in shown], rows=[line.rows[i] for i in shown]))
    if lines:
        plot.draw(axes, scene._replace(lines=lines))
    else:
        axes.text(0.5, 0.5, "not stored", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])


def _adjust(axes: Axes, look: Look, panel: int) -> None:
    """Put the user's labels and limits in place of the plot's."""

    def limit(name: str, scale: str, ends: Limits | None) -> None:
        if ends and scale == "log" and any(end is not None and end <= 0 for end in ends):
            axes.set(**{f"{name}scale": "linear"})
        if ends:
            axes.set(**{f"{name}lim": ends})

    if look.x_label is not None:
        _set_text(axes.xaxis.label, look.x_label)
    if (label := look.y_labels[panel]) is not None:
        _set_text(axes.yaxis.label, label)
    limit("x", axes.get_xscale(), look.x_limits)
    limit("y", axes.get_yscale(), look.y_limits[panel])


def _add_legend(figure: Figure, lines: Sequence[Line]) -> Legend:
    """Below the panels, in as many columns as fit."""
    handles = [Line2D([], [], **line.style) for line in lines]
    letters = max(20, int(120 * figure.get_figwidth() / matplotlib.rcParams["font.size"]) - 8)
    labels = [line.label if _is_math(line.label) else textwrap.fill(line.label, letters) for line in lines]
    tried = range(min(len(lines), _MOST_LEGEND_COLUMNS), 0, -1)
    for columns in dict.fromkeys(math.ceil(len(lines) / math.ceil(len(lines) / most)) for most in tried):
        legend = figure.legend(
            handles, ["-"] * len(lines), loc="outside lower center", ncols=columns, handlelength=3.5, frameon=False
        )
        # Set afterwards, since matplotlib would hide a label that starts with "_".
        for text, label in zip(legend.get_texts(), labels, strict=True):
            _set_text(text, label)
        if columns == 1 or legend.get_window_extent().width <= 0.98 * figure.bbox.width:
            break
        legend.remove()
    return legend


def _add_title(figure: Figure, rows: Sequence[Row], scene: Scene, look: Look) -> None:
    """The user's, or what all rows have in common on as few lines as fit."""
    if look.title is not None:
        if look.title:
            _set_text(figure.suptitle("", fontsize="medium"), look.title)
        return
    settings, draws = _common_settings(rows), _draws(rows, scene.plots)
    half = (len(settings) + 1) // 2
    one, two = ", ".join(settings), f"{', '.join(settings[:half])},\n{', '.join(settings[half:])}"
    for text in (f"{one}; {draws}", f"{one}\n{draws}", f"{two}\n{draws}") if settings else (draws,):
        if figure.suptitle(text, fontsize="medium").get_window_extent().width <= 0.98 * figure.bbox.width:
            break


def _common_settings(rows: Sequence[Row]) -> list[str]:
    shared = common_values([row.curve.values for row in rows])
    words = ["Two-way" if shared["scenario.two_way"] else "One-way"] if "scenario.two_way" in shared else []
    words = ["Base station"] if shared.get("scenario.base_station") else words
    words += [
        f"${symbol}$ = {shared[f'scenario.{key}']}" for key, symbol in _SYMBOLS.items() if f"scenario.{key}" in shared
    ]
    powers = [{row.powers[i] for row in rows} for i in range(1 if shared.get("scenario.passive") else 2)]
    return words + [f"$P_{node}$ = {own.pop():g} dB" for node, own in zip("sr", powers, strict=False) if len(own) == 1]


def _draws(rows: Sequence[Row], plots: Sequence[Plot]) -> str:
    counts = sorted({row.realizations for row in rows})
    if counts == [1]:
        return "1 draw"
    intervals = any(f"{plot.column}_low" in rows[0].columns for plot in plots)
    return f"{' or '.join(map(str, counts))} draws{', 95% intervals' if intervals else ''}"


def _set_text(place: Text, text: str) -> None:
    """Set a user's text, with `$math$` typeset if it parses."""
    place.set(text=re.sub(r"\r\n?", "\n", text), parse_math=_is_math(text))


def _is_math(text: str) -> bool:
    if text.count("$") < 2:
        return False
    try:
        for line in text.split("\n"):
            MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return False
    return True
