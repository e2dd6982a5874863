"""The limits, ticks and grid of a panel's axes."""

import itertools
import math
from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

_MOST_TICKS = 11


def frame_x(axes: Axes, values: Iterable[float], decibels: bool) -> None:
    """A tick at each value if they are few and well apart. Values over a wide range get a logarithmic scale."""
    x = sorted(set(values))
    logarithmic = not decibels and len(x) > 2 and 0 < 30 * x[0] <= x[-1] and x[len(x) // 2] < x[-1] / 3
    places = [math.log(value) for value in x] if logarithmic else x
    span = places[-1] - places[0]
    limits = places[0] - (0.04 * span or 1), places[-1] + (0.04 * span or 1)
    if logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    if len(x) <= _MOST_TICKS and all(b - a > span / 20 for a, b in itertools.pairwise(places)):
        axes.set_xticks(x)
    axes.set_xlim(*(map(math.exp, limits) if logarithmic else limits))


def frame_logarithmic(axes: Axes, axis: Axis, values: Iterable[float]) -> None:
    """Make room along `axis` for all `values` above zero."""
    shown, name = [value for value in values if 0 < value < math.inf], "x" if axis is axes.xaxis else "y"
    if not shown:
        axes.text(0.5, 0.5, "no value above zero", ha="center", transform=axes.transAxes)
        axis.set_ticks([])
        return
    least, most = min(shown), max(shown)
    pad = max((most / least) ** 0.06, 1.05)
    axes.set(**{f"{name}scale": "log", f"{name}lim": (least / pad, most * pad)})


def finish(axes: Axes) -> None:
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
