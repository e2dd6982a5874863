"""Comparing a job's settings with its folder's. A job may add curves, x values and powers, and change nothing."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from torchrelay.experiments.results.settings import (
    POWER_KEYS,
    RELAY_POWER,
    SOURCE_POWER,
    CurveSettings,
    Point,
    PointName,
    Settings,
    leaves,
    without,
)

_LIST_ALL = "(to add to them, list the old with the new)"


def difference(stored: Settings, job: Settings, has_draws: Callable[[Point], bool]) -> str | None:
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
        # A file is known by its content, wherever it lies.
        for key in without(new | old, "channels.path", *POWER_KEYS):
            if old.get(key) != new.get(key):
                if key == "channels.sha256":
                    return f"the file at channels.path{place} has other content than the one it ran on"
                return _differs(key + place, old.get(key), new.get(key))
    return dropped and f"{_without_row(stored, job, dropped)} {_LIST_ALL}"


def extended(stored: Settings, job: Settings) -> Settings:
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
