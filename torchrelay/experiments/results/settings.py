"""The settings that decide a run's numbers, in the form in which its folder records them."""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

Values = Mapping[str, Any]
"""Values that JSON can hold, by config key: `seed`, `ber.symbols`, `backend.solver_args`."""

X = float | tuple[float, ...]
"""One of `x.values`: a number for all keys of `x.key`, or one for each."""

SOURCE_POWER, RELAY_POWER = POWER_KEYS = "scenario.source_power_db", "scenario.relay_power_db"


class Powers(NamedTuple):
    source_db: float
    relay_db: float


class Point(NamedTuple):
    """A row of the results: the index of a curve in some `Settings`, and of a pair of powers within it."""

    curve: int
    powers: int


class PointName(NamedTuple):
    """A row of the results, in terms that are the same for a job and for its folder."""

    label: str
    x: X | None
    powers: Powers


@dataclass(frozen=True)
class CurveSettings:
    """One curve's scenario, channels and backend, at one x value if the run has any. `implied` is as in `Settings`."""

    label: str
    values: Values
    implied: Values = field(default_factory=dict)
    x: X | None = None

    @functools.cached_property
    def points(self) -> list[Powers]:
        """Every pair of powers, in the order in which the folder numbers them."""
        return [Powers(source, relay) for relay in self.values[RELAY_POWER] for source in self.values[SOURCE_POWER]]

    @functools.cached_property
    def network(self) -> str:
        """Text that is equal for curves whose true networks are equal at equal powers."""
        own = without(self.values, *POWER_KEYS, "channels.path", "channels.error_db")
        return json.dumps({key: x for key, x in own.items() if not key.startswith("backend.")}, sort_keys=True)


@dataclass(frozen=True)
class Settings:
    """All that decides what is stored for a draw.

    Attributes:
        values: The keys that all curves share.
        curves: Each curve's own. In a folder, powers that were added to a curve later are an entry of their own.
        implied: What a folder that does not record a key was run with. It is not stored.
    """

    values: Values
    curves: tuple[CurveSettings, ...]
    implied: Values = field(default_factory=dict)

    @staticmethod
    def from_json(content: Values) -> "Settings":
        def curve(entry: Values) -> CurveSettings:
            x = tuple(entry["x"]) if isinstance(entry.get("x"), list) else entry.get("x")
            return CurveSettings(entry["label"], dotted(without(entry, "label", "x")), x=x)

        return Settings(dotted(without(content, "curves")), tuple(map(curve, content["curves"])))

    def to_json(self) -> dict[str, Any]:
        curves = [{"label": c.label, **({} if c.x is None else {"x": c.x}), **nested(c.values)} for c in self.curves]
        return nested(self.values) | {"curves": curves}

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(curve.label for curve in self.curves))

    @property
    def x_values(self) -> list[X]:
        return list(dict.fromkeys(curve.x for curve in self.curves if curve.x is not None))

    @functools.cached_property
    def places(self) -> dict[PointName, Point]:
        """Every row, in order."""
        return {
            PointName(curve.label, curve.x, powers): Point(c, p)
            for c, curve in enumerate(self.curves)
            for p, powers in enumerate(curve.points)
        }

    def values_of(self, label: str, x: X | None) -> Values | None:
        """The settings of a curve with all its powers, or None if there is no such curve."""
        entries = [curve.values for curve in self.curves if (curve.label, curve.x) == (label, x)]
        if len(entries) < 2:
            return entries[0] if entries else None
        return {**entries[0], **{key: sorted({x for own in entries for x in own[key]}) for key in POWER_KEYS}}


def first_number(x: X) -> float:
    """Where `x` stands on the axis."""
    return x[0] if isinstance(x, tuple) else x


def as_stored(values: Values) -> dict[str, Any]:
    """`values` as they come back from JSON, with lists for tuples."""
    return json.loads(json.dumps(values))


def without(values: Values, *keys: str) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key not in keys}


def dotted(groups: Values) -> dict[str, Any]:
    """`{"ber": {"symbols": 0}}` to `{"ber.symbols": 0}`. Deeper mappings stay whole."""
    values: dict[str, Any] = {}
    for key, value in groups.items():
        values |= {f"{key}.{name}": x for name, x in value.items()} if isinstance(value, Mapping) else {key: value}
    return values


def nested(values: Values) -> dict[str, Any]:
    """The inverse of `dotted`."""
    groups: dict[str, Any] = {}
    for key, value in values.items():
        group, dot, name = key.partition(".")
        groups[group] = groups.get(group, {}) | {name: value} if dot else value
    return groups


def leaves(values: Values) -> dict[str, Any]:
    """As `dotted`, to any depth."""
    deeper = any(isinstance(value, Mapping) for value in values.values())
    return leaves(dotted(values)) if deeper else dict(values)
