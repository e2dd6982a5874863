"""What a panel of the figure can show, and its scales. To add a plot, write its class here and list it in `PLOTS`."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from torchrelay.experiments.results.chunks import BLOCK_DRAWS, concatenate, kept_iterations
from torchrelay.experiments.results.lines import Line, bound_lines
from torchrelay.experiments.results.settings import X, spell_x
from torchrelay.experiments.results.tables import Row

_MOST_STEPS = 2000
_MOST_TICKS = 11


class Scene(NamedTuple):
    """What all panels of a figure share. Each panel gets only the rows that it can show."""

    lines: list[Line]
    x_label: str
    plots: Sequence["Plot"]
    x_scale: str | None  # The user's choice.
    x_values: Mapping[float, X | None]  # What the ticks stand for, if not for their numbers.


@dataclass(frozen=True)
class Plot(ABC):
    """One kind of panel. `name` is its value of the key `plot`, and `label` is written along its y-axis."""

    name: str
    label: str
    needs_ber: bool = False

    against_x = False  # Whether its x-axis is the run's.
    needs_times = False  # If so, even a user's solver is set up before its first draws are timed.
    why_missing = "the draws were stored without these values, and only a run in a new folder has them"

    @property
    def column(self) -> str:
        """The column of `results.csv` that it shows, if it shows one."""
        return self.name

    def can_show(self, row: Row) -> bool:
        """False if the row's run did not store what the panel needs."""
        return True

    @abstractmethod
    def draw(self, axes: Axes, scene: Scene) -> None:
        """Draw the lines, and set the scales and the label of the x-axis."""

    def more_lines(self, scene: Scene) -> list[Line]:
        """Those that it draws besides the scene's, for the legend."""
        return []


class MeanWithInterval(Plot):
    """A column of `results.csv` with its 95% interval, on a logarithmic scale."""

    against_x = True

    def can_show(self, row: Row) -> bool:
        return row.has(self.column) or not row.columns["scored"]

    def draw(self, axes: Axes, scene: Scene) -> None:
        _frame_x(axes, scene)
        self.draw_means(axes, scene)

    def draw_means(self, axes: Axes, scene: Scene) -> None:
        # The worst and the mean of one quantity share a scale.
        quantity = self.column.rpartition("_")[2]
        alike = [plot.column for plot in scene.plots if plot.column.rpartition("_")[2] == quantity]
        shown = [(row, name) for line in scene.lines for row in line.rows for name in alike if row.value(name) > 0]
        ends = [row.value(name + end) for row, name in shown for end in ("", "_low", "_high")]
        ends += [row.value("lower_bound") for row, name in shown if name == "worst_nmse"]
        open_ended = [row.value(name) / 2 for row, name in shown if row.value(f"{name}_low") == 0]
        _frame_logarithmic(axes, axes.yaxis, ends + open_ended)
        floor = min((value for value in ends + open_ended if value > 0), default=0)
        for line in scene.lines:
            value, low, high = _with_interval(line, self.column)
            value[~(value > 0)] = np.nan  # No errors seen is no measurement of a rate.
            _error_bars(axes, line, value, np.where(low == 0, floor, low), high)
            if (to_zero := (low == 0) & (value > 0)).any():  # This scale has no zero, so such a bar ends in an arrow.
                arrows = {"marker": 7, "linestyle": "none", "color": line.style["color"], "markersize": 4}
                axes.plot(np.array(line.x)[to_zero], [floor] * to_zero.sum(), **arrows)


class WorstNmse(MeanWithInterval):
    """With the lower bound, where a run has it."""

    def more_lines(self, scene: Scene) -> list[Line]:
        return bound_lines(scene.lines)

    def draw_means(self, axes: Axes, scene: Scene) -> None:
        super().draw_means(axes, scene)
        for line in self.more_lines(scene):
            axes.plot(line.x, [row.value("lower_bound") for row in line.rows], **line.style)


class Rate(MeanWithInterval):
    """On a linear scale from zero."""

    def draw_means(self, axes: Axes, scene: Scene) -> None:
        for line in scene.lines:
            _error_bars(axes, line, *_with_interval(line, self.column))
        axes.set_ylim(bottom=0)


class Seconds(MeanWithInterval):
    """The time for one draw. It has no interval, since a chunk's draws are timed together."""

    column = "draw_seconds"
    needs_times = True
    why_missing = "no draw was timed apart from the set-up: run with this plot in a new folder"

    def can_show(self, row: Row) -> bool:
        return row.has("draw_seconds")


class Tradeoff(Seconds):
    """The worst NMSE against the time for one draw. A line joins a curve's points in the order of their x values."""

    column = "worst_nmse"
    against_x = False

    def more_lines(self, scene: Scene) -> list[Line]:
        return bound_lines(scene.lines)

    def draw(self, axes: Axes, scene: Scene) -> None:
        lines = [line._replace(x=[row.value("draw_seconds") for row in line.rows]) for line in scene.lines]
        self.draw_means(axes, scene._replace(lines=lines))
        if scene.x_scale != "linear":
            _frame_logarithmic(axes, axes.xaxis, [seconds for line in lines for seconds in line.x])
        axes.set_xlabel("Seconds for one draw")
        for line in self.more_lines(scene):  # The least of a line's bounds holds for all its points, at any time.
            axes.axhline(min(row.value("lower_bound") for row in line.rows if row.has("lower_bound")), **line.style)


class Distribution(Plot):
    """The share of a row's draws whose worst NMSE is at most so much."""

    why_missing = "the folder's chunks are gone"

    def can_show(self, row: Row) -> bool:
        return row.chunks.all_have("nmse", range(row.realizations))

    def draw(self, axes: Axes, scene: Scene) -> None:
        ends = []
        for row, style in _each_row(axes, scene):
            blocks = row.chunks.blocks(row.realizations, BLOCK_DRAWS, ["nmse"])
            worst = np.sort(np.concatenate([stored["nmse"].max(-1) for _, stored in blocks]))
            if len(worst := worst[np.isfinite(worst)]):
                steps = np.linspace(0, len(worst) - 1, min(len(worst), _MOST_STEPS)).round().astype(int)
                x, share = [worst[0], *worst[steps]], [0, *(steps + 1) / len(worst)]
                axes.plot(x, share, drawstyle="steps-post", markevery=max(len(x) // 6, 1), **style)
                ends += [worst[0], worst[-1]]
        if scene.x_scale != "linear":
            _frame_logarithmic(axes, axes.xaxis, ends)
        axes.set(xlabel="Worst-user NMSE", ylim=(-0.02, 1.02))


class Convergence(Plot):
    """The mean over a row's draws of the objective after each iteration. A draw that has stopped keeps its value."""

    def can_show(self, row: Row) -> bool:
        return row.chunks.all_have("history", range(row.realizations))

    def draw(self, axes: Axes, scene: Scene) -> None:
        means = [(mean, style) for row, style in _each_row(axes, scene) if len(mean := self._mean(row))]
        width = max([2, *(len(mean) for mean, _ in means)])
        iterations = list(itertools.islice(kept_iterations(), width))
        for mean, style in means:
            if len(mean) == 1:  # A design without iterations is a level to compare with.
                mean = np.repeat(mean, width)
            marks = [i for i, step in enumerate(iterations[: len(mean)]) if step & (step - 1) == 0]
            axes.plot(iterations[: len(mean)], mean, markevery=marks, **style)
        if scene.x_scale == "log" or (scene.x_scale is None and iterations[-1] > 40):
            axes.set_xscale("symlog", linthresh=1, linscale=0.3)
            axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlabel="Iteration", xlim=(-0.15, 1.08 * iterations[-1]))
        if all((mean > 0).all() for mean, _ in means):
            _frame_logarithmic(axes, axes.yaxis, [value for mean, _ in means for value in mean])
        backends = [row.curve.values for line in scene.lines for row in line.rows]
        if all((own["backend.objective"], own["backend.weights"]) == ("max", "auto") for own in backends):
            axes.set_ylabel("Worst-user NMSE")

    @staticmethod
    def _mean(row: Row) -> np.ndarray:
        sums, count = [], 0
        for _, stored in row.chunks.blocks(row.realizations, BLOCK_DRAWS, ["history"]):
            history = stored["history"][np.isfinite(stored["history"]).all(-1)]
            sums.append(history.sum(0, np.float64, keepdims=True))
            count += len(history)
        return concatenate(sums).sum(0) / count if count else np.empty(0)


PLOTS: dict[str, Plot] = {
    plot.name: plot
    for plot in (
        WorstNmse("worst_nmse", "Worst-user NMSE"),
        MeanWithInterval("mean_nmse", "Mean NMSE over users"),
        MeanWithInterval("ber", "BER", needs_ber=True),
        MeanWithInterval("worst_ber", "Worst-user BER", needs_ber=True),
        Rate("sum_rate", "Sum rate (bit / channel use)"),
        Rate("min_rate", "Least rate (bit / channel use)"),
        MeanWithInterval("iterations", "Iterations"),
        Seconds("seconds", "Seconds for one draw"),
        Tradeoff("tradeoff", "Worst-user NMSE"),
        Distribution("cdf", "Share of draws"),
        Convergence("convergence", "Objective"),
    )
}


def _with_interval(line: Line, column: str) -> list[np.ndarray]:
    return [np.array([row.value(column + end) for row in line.rows], float) for end in ("", "_low", "_high")]


def _error_bars(axes: Axes, line: Line, value: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    axes.errorbar(line.x, value, np.stack([value - low, high - value]), elinewidth=0.7, capsize=2, **line.style)


def _each_row(axes: Axes, scene: Scene) -> Iterator[tuple[Row, dict[str, Any]]]:
    """For a panel that draws each row as a line: a row is paler the lower its x, which a key in the panel tells."""
    xs = sorted({x for line in scene.lines for x in line.x})
    shades = dict(zip(xs, np.linspace(1, 0.3, len(xs))[::-1].tolist(), strict=True))
    if len(xs) > 1:
        named = xs if len(xs) <= 6 else [xs[0], xs[-1]]
        texts = [spell_x(scene.x_values[x]) if scene.x_values else f"{x:g}" for x in named]
        keys = [Line2D([], [], color="0.2", alpha=shades[x], label=text) for x, text in zip(named, texts, strict=True)]
        axes.legend(handles=keys, title=scene.x_label, fontsize="small", title_fontsize="small", ncols=2, loc="best")
    for line in scene.lines:
        for x, row in zip(line.x, line.rows, strict=True):
            yield row, {**line.style, "alpha": shades[x]}


def _frame_x(axes: Axes, scene: Scene) -> None:
    """A tick at each value if they are few and well apart. Values over a wide range get a logarithmic scale."""
    x, decibels = sorted({x for line in scene.lines for x in line.x}), "(dB)" in scene.x_label
    axes.set_xlabel(scene.x_label)
    wide = not decibels and len(x) > 2 and 0 < 30 * x[0] <= x[-1] and x[len(x) // 2] < x[-1] / 3
    logarithmic = scene.x_scale == "log" if scene.x_scale else wide
    places = [math.log(value) for value in x] if logarithmic else x
    span = places[-1] - places[0]
    limits = places[0] - (0.04 * span or 1), places[-1] + (0.04 * span or 1)
    if logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    if len(x) <= _MOST_TICKS and all(b - a > span / 20 for a, b in itertools.pairwise(places)):
        axes.set_xticks(x)
        if scene.x_values:
            slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len(x) > 3 else {}
            axes.set_xticklabels([spell_x(scene.x_values[place]) for place in x], **slant)
    axes.set_xlim(*(map(math.exp, limits) if logarithmic else limits))


def _frame_logarithmic(axes: Axes, axis: Axis, values: Iterable[float]) -> None:
    """Make room along `axis` for all `values` above zero."""
    shown, name = [value for value in values if 0 < value < math.inf], "x" if axis is axes.xaxis else "y"
    if not shown:
        axes.text(0.5, 0.5, "no value above zero", ha="center", transform=axes.transAxes)
        axis.set_ticks([])
        return
    least, most = min(shown), max(shown)
    pad = max((most / least) ** 0.06, 1.05)
    axes.set(**{f"{name}scale": "log", f"{name}lim": (least / pad, most * pad)})


def finish_axes(axes: Axes) -> None:
    """Once the limits are final: plain numbers on a logarithmic scale that spans little, and the grid."""
    for axis, (least, most) in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
        if axis.get_scale() == "log" and isinstance(axis.get_major_locator(), LogLocator) and most / least < 150:
            steps = (1, 2, 5) if most / least > 12 else (1, 1.5, 2, 3, 4, 5, 6, 8)
            evenly = MaxNLocator(7, steps=[1, 2, 5, 10])
            axis.set_major_locator(LogLocator(subs=steps) if most / least > 3.5 else evenly)
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
    axes.grid(True, which="major")
    axes.grid(True, which="minor", axis="y", alpha=0.45, linewidth=0.4)
