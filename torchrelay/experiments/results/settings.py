"""The settings that decide a run's numbers, as its folder records them, and what a later job may add to them.

A job may add curves, x values and powers, and change nothing.
"""

import functools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

Values = Mapping[str, Any]
"""Values that JSON can hold, by config key: `seed`, `ber.symbols`, `backend.solver_args`."""

X = float | tuple["X", ...]
"""One of `x.values`: a number for all keys of `x.key`, a list for its only key, or one of either for each key."""

SOURCE_POWER, RELAY_POWER = POWER_KEYS = "scenario.source_power_db", "scenario.relay_power_db"
_LIST_ALL = "(to add to them, list the old with the new)"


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
            return CurveSettings(entry["label"], dotted(without(entry, "label", "x")), x=as_tuples(entry.get("x")))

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
    def x_places(self) -> dict[PointName, float]:
        """Where each row stands on the x-axis."""
        power, places = swept_power([name.powers for name in self.places]), place_x(self.x_values)
        return {name: name.powers[power] if name.x is None else places[name.x] for name in self.places}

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


def find_difference(stored: Settings, job: Settings, has_draws: Callable[[Point], bool]) -> str | None:
    """Name the first setting in which they differ. The job may leave out only rows that have no draws yet."""
    dropped = next((name for name, at in stored.places.items() if name not in job.places and has_draws(at)), None)
    if dropped and dropped.label not in job.labels:
        return f"its curves (set by backend, curves or experiment) are {stored.labels}, not {job.labels} {_LIST_ALL}"
    curves = {(curve.label, curve.x): curve for curve in job.curves}
    parts: list[tuple[str, Settings | CurveSettings, Settings | CurveSettings]] = [("", stored, job)]
    parts += [(f" of curve {a.label!r}", a, b) for a in stored.curves if (b := curves.get((a.label, a.x)))]
    for place, folder, own in parts:
        assumed = {key: value for key, value in own.implied.items() if key in own.values}
        old, new = leaves({**assumed, **folder.values}), leaves(own.values)
        # A file is known by its content, wherever it lies. Another model or solver explains its keys' differences.
        for key in sorted(without(new | old, "channels.path", *POWER_KEYS), key=lambda key: "._target_" not in key):
            if old.get(key) != new.get(key):
                if key == "channels.sha256":
                    return f"the file at channels.path{place} has other content than the one it ran on"
                return _differs(key + place, old.get(key), new.get(key))
    return dropped and f"{_without_row(stored, job, dropped)} {_LIST_ALL}"


def extend(stored: Settings, job: Settings) -> Settings:
    """The folder's settings with the job's new rows at the end, so that all chunks keep their numbers.

    They also get the keys that only the job has, so that a later change of their defaults is harmless.
    """
    curves = {(curve.label, curve.x): curve.values for curve in job.curves}
    old = [replace(c, values={**curves.get((c.label, c.x), {}), **c.values}) for c in stored.curves]
    new = [entry for curve in job.curves for entry in _new_entries(curve, stored)]
    return Settings({**job.values, **stored.values}, (*old, *new))


def _new_entries(curve: CurveSettings, stored: Settings) -> Iterator[CurveSettings]:
    """The curve's new pairs of powers, as grids."""
    sources: dict[float, list[float]] = {}
    for powers in curve.points:
        if PointName(curve.label, curve.x, powers) not in stored.places:
            sources.setdefault(powers.relay_db, []).append(powers.source_db)
    for own in dict.fromkeys(map(tuple, sources.values())):
        relays = [relay for relay, listed in sources.items() if tuple(listed) == own]
        values = {**curve.values, SOURCE_POWER: list(own), RELAY_POWER: relays}
        yield CurveSettings(curve.label, values, x=curve.x)


def _without_row(stored: Settings, job: Settings, name: PointName) -> str:
    there, here = (settings.values_of(name.label, name.x) for settings in (stored, job))
    if there is None or here is None:
        return _differs("x.values", stored.x_values, job.x_values)
    key = RELAY_POWER if name.powers.source_db in here[SOURCE_POWER] else SOURCE_POWER
    return _differs(f"{key} of curve {name.label!r}", there[key], here[key])


def _differs(what: str, there: Any, here: Any) -> str:
    return f"{what} is {json.dumps(there)} there and {json.dumps(here)} here"


def swept_power(pairs: Sequence[Powers]) -> int:
    """Which power is the x-axis of a run without an `x.key`: 0 for the source's, 1 if only the relay's varies."""
    sources, relays = map(set, zip(*pairs, strict=True))
    return int(len(sources) == 1 < len(relays))


def as_tuples(value: Any) -> Any:
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


def flatten(x: X) -> list[float]:
    return [number for item in x for number in flatten(item)] if isinstance(x, tuple) else [x]


def split_x(x: X, keys: int) -> Sequence[X]:
    """The value of each of so many keys."""
    if isinstance(x, tuple) and (keys > 1 or x == (flatten(x)[0],)):  # For one key, `[3]` is 3.
        return x
    return [x] * keys


def place_x(values: Sequence[X]) -> dict[X, float]:
    """Where each value stands on the axis: at the first of its entries that tells all apart, or else at 1, 2, ..."""
    entries = zip(*map(flatten, values), strict=False)
    places = next((own for own in entries if len(set(own)) == len(values)), range(1, len(values) + 1))
    return dict(zip(values, places, strict=True))


def spell_x(x: X | None) -> str:
    """As it is typed."""
    return f"[{','.join(map(spell_x, x))}]" if isinstance(x, tuple) else str(x)


def as_stored(values: Values) -> dict[str, Any]:
    """`values` as they come back from JSON, with lists for tuples."""
    return json.loads(json.dumps(values))


def without(values: Values, *keys: str) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key not in keys}


def common_values(mappings: Sequence[Values]) -> dict[str, Any]:
    """The entries that all have."""
    return {key: x for key, x in mappings[0].items() if all(key in own and own[key] == x for own in mappings)}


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
