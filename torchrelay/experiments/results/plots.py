"""What a panel of the figure can show. To add a plot, write its class here and list it in `PLOTS`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from torchrelay.experiments.results.tables import Row


class Line(NamedTuple):
    """The rows that one entry of the legend stands for, by rising `x`, and Matplotlib's keywords for their look."""

    x: list[float]
    rows: list[Row]
    style: Mapping[str, Any]


class Scene(NamedTuple):
    """What all panels of a figure share."""

    lines: list[Line]
    x_label: str
    plots: Sequence["Plot"]


@dataclass(frozen=True)
class Plot(ABC):
    """One kind of panel. `name` is its value of the key `plot`, and `label` is written along its y-axis."""

    name: str
    label: str
    needs_ber: bool = False

    @abstractmethod
    def draw(self, axes: Axes, scene: Scene) -> None:
        """Draw the lines, and set the scales and the label of the x-axis."""


class MeanWithInterval(Plot):
    """The column `name` of `results.csv` with its 95% interval, on a logarithmic scale."""

    def draw(self, axes: Axes, scene: Scene) -> None:
        for line in scene.lines:
            value, low, high = (
                np.array([row.columns[self.name + end] for row in line.rows], float) for end in ("", "_low", "_high")
            )
            value[~(value > 0)] = np.nan  # No errors seen is no measurement of a rate.
            bars = np.stack([value - low, high - value])
            axes.errorbar(line.x, value, bars, elinewidth=0.7, capsize=2, **line.style)
        # The worst and the mean of one quantity share a scale.
        alike = [
            plot.name for plot in scene.plots if isinstance(plot, MeanWithInterval) and plot.quantity == self.quantity
        ]
        rows = [row for line in scene.lines for row in line.rows]
        values, highs = ([row.columns[name + end] for name in alike for row in rows] for end in ("", "_high"))
        _frame(axes, [x for line in scene.lines for x in line.x], values, highs)
        axes.set_xlabel(scene.x_label)

    @property
    def quantity(self) -> str:
        return self.name.rpartition("_")[2]


PLOTS: dict[str, Plot] = {
    plot.name: plot
    for plot in (
        MeanWithInterval("worst_nmse", "Worst-user NMSE"),
        MeanWithInterval("mean_nmse", "Mean NMSE over users"),
        MeanWithInterval("ber", "BER", needs_ber=True),
        MeanWithInterval("worst_ber", "Worst-user BER", needs_ber=True),
        MeanWithInterval("iterations", "Iterations"),
    )
}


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
