"""The lines of a figure: sorting rows along the x-axis, each line's name and style, and the user's choices of look."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torchrelay.experiments.results.settings import (
    POWER_KEYS,
    RELAY_POWER,
    SOURCE_POWER,
    X,
    nested,
    place_x,
    swept_power,
)
from torchrelay.experiments.results.tables import Row

Limits = tuple[float | None, float | None]

_DEFAULTS = {
    "font.size": 9,
    "grid.color": "0.85",
    "grid.linewidth": 0.6,
    "pdf.fonttype": 42,
    "axes.axisbelow": True,
    "lines.linewidth": 1.2,
    "lines.markersize": 5,
}
# No style may hand a label to LaTeX, which would run it, or change the size that was asked for.
_FIXED = {"text.usetex": False, "text.parse_math": True, "savefig.bbox": "standard", "figure.autolayout": False}
_SIZED = ("axes.labelsize", "xtick.labelsize", "ytick.labelsize", "legend.fontsize")
# Okabe and Ito's colours, without the yellow. The lengths share no factor, so styles repeat late.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9")
_MARKERS = ("o", "s", "^", "v", "D", "x", "P", "<", "*", ">", "h")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_X_LABELS = {
    SOURCE_POWER: "Source power $P_s$ (dB)",
    RELAY_POWER: "Relay power $P_r$ (dB)",
    "scenario.pairs": "Pairs $K$",
    "scenario.source_antennas": "Source antennas $N_s$",
    "scenario.relay_antennas": "Relay antennas $N_r$",
    "scenario.destination_antennas": "Destination antennas $N_d$",
    "scenario.relay_block_size": "Antennas in each block",
    "channels.error_db": "Channel error (dB)",
    **{
        f"channels.{nodes}.{key}": f"{nodes.capitalize()}: {key} (m)"
        for nodes in ("sources", "relay", "destinations")
        for key in ("x", "y", "z", "radius")
    },
}


@dataclass(frozen=True)
class Look:
    """The `figure` keys. `labels` and `lines` give each curve its text and line, and the `y_` ones go by panel."""

    labels: Mapping[str, str]
    lines: Mapping[str, Mapping[str, str]]
    title: str | None
    x_label: str | None
    y_labels: tuple[str | None, ...]
    x_scale: str | None
    x_limits: Limits | None
    y_limits: tuple[Limits | None, ...]
    size: tuple[float, float] | None
    font_size: float | None
    style: Mapping[Any, Any]

    @property
    def settings(self) -> dict[Any, Any]:
        """Matplotlib's."""
        font = {"font.size": self.font_size, **dict.fromkeys(_SIZED, "medium")} if self.font_size else {}
        return {**_DEFAULTS, **self.style, **font, **_FIXED}


class Line(NamedTuple):
    """The rows that one entry of the legend stands for, by rising `x`, and Matplotlib's keywords for their look."""

    label: str
    x: list[float]
    rows: list[Row]
    style: Mapping[str, Any]


def axis_keys(rows: Sequence[Row]) -> tuple[str, ...]:
    """The keys that move along the x-axis. Rows of several runs must agree on them."""
    plain = [row.powers for row in rows if not row.x_keys]
    found = {frozenset(row.x_keys): row.x_keys for row in rows if row.x_keys}
    if plain:
        key = POWER_KEYS[swept_power(plain)]
        found[frozenset([key])] = (key,)
    if len(found) > 1:
        raise ValueError(f"the runs have different x-axes: {' and '.join(','.join(keys) for keys in found.values())}")
    return next(iter(found.values()))


def axis_label(rows: Sequence[Row]) -> str:
    keys = axis_keys(rows)
    if set(keys) == set(POWER_KEYS) and all(row.powers.source_db == row.powers.relay_db for row in rows):
        return "Power $P_s = P_r$ (dB)"
    words = keys[0].rpartition(".")[2].replace("_", " ").capitalize()
    return _X_LABELS.get(keys[0], f"{words[:-3]} (dB)" if words.endswith(" db") else words)


def spelled_values(rows: Sequence[Row]) -> dict[float, X | None]:
    """The x value at each place, if the axis has lists that a number cannot stand for. All runs shown share them."""
    values = dict.fromkeys(row.curve.x for row in rows if row.curve.x is not None)
    return {place: x for x, place in place_x(list(values)).items()} if any(row.spelled for row in rows) else {}


def make_lines(rows: Sequence[Row], look: Look) -> list[Line]:
    """One line for each curve and value of the powers that are not on the axis."""
    keys = axis_keys(rows)
    varied = [i for i, key in enumerate(POWER_KEYS) if key not in keys and len({row.powers[i] for row in rows}) > 1]

    places = {x: place for place, x in spelled_values(rows).items()}

    def x(row: Row) -> float:
        return places.get(row.curve.x, row.columns["x"]) if row.x_keys else row.powers[POWER_KEYS.index(keys[0])]

    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        groups.setdefault((row.label, "".join(f", P{'sr'[i]} = {row.powers[i]:g} dB" for i in varied)), []).append(row)
    ordered = [sorted(group, key=x) for group in groups.values()]
    styles = _styles([(group[0], powers) for group, (_, powers) in zip(ordered, groups, strict=True)], look)
    return [
        Line(look.labels[label] + powers + _count_troubles(group), list(map(x, group)), group, style)
        for (label, powers), group, style in zip(groups, ordered, styles, strict=True)
    ]


def bound_lines(lines: Sequence[Line]) -> list[Line]:
    """One for each network that has a lower bound. Where there are several, each is named after its first line."""
    firsts: dict[object, Line] = {}
    for line in lines:
        if any(row.has("lower_bound") for row in line.rows):
            firsts.setdefault(tuple((row.curve.network, row.powers, row.realizations) for row in line.rows), line)
    style = {"linestyle": (0, (1, 1)), "marker": "_", "color": "0.35"}
    if len(firsts) == 1:
        return [line._replace(label="lower bound", style=style) for line in firsts.values()]
    return [
        line._replace(label=f"lower bound, {line.label}", style=style | {"color": line.style["color"]})
        for line in firsts.values()
    ]


def _count_troubles(rows: Sequence[Row]) -> str:
    counts = {name: int(sum(row.columns[name] for row in rows)) for name in ("failed", "invalid")}
    troubles = [f"{count} {name}" for name, count in counts.items() if count]
    return f" ({', '.join(troubles)})" if troubles else ""


def _styles(lines: Sequence[tuple[Row, str]], look: Look) -> list[dict[str, Any]]:
    """Colour and marker tell the backend and dashes the setting, where both vary; otherwise all tell the line."""

    def numbered(keys: list[Any]) -> list[int]:
        firsts = [keys.index(key) for key in keys]
        return [sorted(set(firsts)).index(first) for first in firsts]

    groups = [(nested(row.curve.values), powers) for row, powers in lines]
    marks = numbered([own["backend"] for own, _ in groups])
    dashes = numbered([(own["scenario"], own["channels"], powers) for own, powers in groups])
    apart = len(set(zip(marks, dashes, strict=True))) == len(lines)
    if any(look.lines.values()) or not (apart and max(marks) and 0 < max(dashes) < len(_DASHES)):
        marks = dashes = list(range(len(lines)))
    cycle = look.style.get("axes.prop_cycle")
    colours = (cycle and cycle.by_key().get("color")) or _COLOURS
    return [
        {
            "color": colours[mark % len(colours)],
            "marker": _MARKERS[mark % len(_MARKERS)],
            "linestyle": _DASHES[dash % len(_DASHES)],
            "markerfacecolor": "none",
            "markeredgewidth": 1,
            **look.lines[row.label],
        }
        for (row, _), mark, dash in zip(lines, marks, dashes, strict=True)
    ]
