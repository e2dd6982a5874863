"""The settings that decide a run's numbers, in the form in which its folder records them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

Values = Mapping[str, Any]
"""Values that JSON can hold, by config key: `seed`, `ber.symbols`, `backend.solver_args`."""


class Powers(NamedTuple):
    source_db: float
    relay_db: float


@dataclass(frozen=True)
class CurveSettings:
    """One curve's scenario, channels and backend. `implied` is as in `Settings`."""

    label: str
    values: Values
    implied: Values = field(default_factory=dict)

    @property
    def points(self) -> list[Powers]:
        """Every pair of powers, in the order in which the folder numbers them."""
        sources, relays = self.values["scenario.source_power_db"], self.values["scenario.relay_power_db"]
        return [Powers(source, relay) for relay in relays for source in sources]


@dataclass(frozen=True)
class Settings:
    """All that decides what is stored for a draw. Two jobs may share a folder if these agree.

    Attributes:
        values: The keys that all curves share.
        curves: Each curve's own.
        implied: What a folder that does not record a key was run with. It is not stored.
    """

    values: Values
    curves: tuple[CurveSettings, ...]
    implied: Values = field(default_factory=dict)

    @staticmethod
    def from_json(content: Values) -> "Settings":
        curves = tuple(CurveSettings(curve["label"], dotted(without(curve, "label"))) for curve in content["curves"])
        return Settings(dotted(without(content, "curves")), curves)

    def to_json(self) -> dict[str, Any]:
        return nested(self.values) | {"curves": [{"label": c.label, **nested(c.values)} for c in self.curves]}

    def difference(self, stored: "Settings") -> str | None:
        """Name the first setting in which a folder's differ from these."""
        there, here = ([curve.label for curve in settings.curves] for settings in (stored, self))
        if there != here:
            return f"its curves (set by backend, curves or experiment) are {there}, not {here}"
        parts: list[tuple[str, Settings | CurveSettings, Settings | CurveSettings]] = [("", stored, self)]
        parts += [(f" of curve {a.label!r}", a, b) for a, b in zip(stored.curves, self.curves, strict=True)]
        for place, folder, job in parts:
            assumed = {key: value for key, value in job.implied.items() if key in job.values}
            old, new = leaves({**assumed, **folder.values}), leaves(job.values)
            for key in new | old:
                # A file is known by its content, wherever it lies.
                if key != "channels.path" and old.get(key) != new.get(key):
                    if key == "channels.sha256":
                        return f"the file at channels.path{place} has other content than the one it ran on"
                    return f"{key}{place} is {json.dumps(old.get(key))} there and {json.dumps(new.get(key))} here"
        return None

    def completed_by(self, job: "Settings") -> "Settings":
        """These settings, with the keys that only `job` has, so that a later change of their defaults is harmless."""
        curves = zip(self.curves, job.curves, strict=True)
        return Settings(
            {**job.values, **self.values}, tuple(replace(a, values={**b.values, **a.values}) for a, b in curves)
        )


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
