"""The plot of quality against time, for every contender."""

from collections.abc import Sequence

from matplotlib import colormaps
from matplotlib.figure import Figure

from benchmarks.findings import Point
from benchmarks.goal import GOAL

_MARKERS = "os^v<>DdP*Xh"
_FLOOR = 0.05  # in percent; the axis is logarithmic, and a design may beat the best known


def quality_against_time(points: Sequence[Point]) -> Figure:
    scenarios = list(dict.fromkeys(point.scenario for point in points))
    contenders = list(dict.fromkeys(point.contender for point in points))
    colours = colormaps["tab10"].colors + colormaps["Dark2"].colors
    figure = Figure(figsize=(max(3.6 * len(scenarios), 9), 4.6), layout="constrained")
    panels = figure.subplots(1, len(scenarios), squeeze=False, sharey=True)[0]
    for axes, scenario in zip(panels, scenarios, strict=True):
        for index, contender in enumerate(contenders):
            own = sorted(point for point in points if point[:2] == (scenario, contender))
            times, excess = [p.milliseconds for p in own], [max(100 * (p.over_best - 1), _FLOOR) for p in own]
            axes.plot(times, excess, marker=_MARKERS[index % len(_MARKERS)], color=colours[index], label=contender)
        axes.axhline(100 * (GOAL - 1), color="grey", linewidth=0.8, linestyle=":")
        axes.set(title=scenario, xlabel="time per draw (ms)", xscale="log", yscale="log")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("worst-user NMSE above the best known (%)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure
