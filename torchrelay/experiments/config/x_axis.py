"""The `x` keys: which keys of a curve move along the x-axis, and each curve at each of their values."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torchrelay.experiments.config import schema
from torchrelay.experiments.config.backend import backend_keys
from torchrelay.experiments.config.channels import channel_keys
from torchrelay.experiments.config.curve_list import CurveKeys
from torchrelay.experiments.config.numbers import check_length, whole
from torchrelay.experiments.errors import about, unknown
from torchrelay.experiments.results.settings import SOURCE_POWER, Values, X, first_number


@dataclass(frozen=True)
class XAxis:
    """Each of `values` is one number for all `keys`, or one for each. Both are empty if the axis is a power's list."""

    keys: tuple[str, ...]
    values: tuple[X, ...]


def read_x_axis(key: Any, values: Any) -> XAxis:
    """Check each of the two on its own, since a folder may yet supply the other."""
    keys = [] if key is None else key if isinstance(key, list) and key else [key]
    for name in keys:
        group, _, rest = str(name).partition(".")
        if group not in schema.CURVE_GROUPS or not rest:
            raise ValueError(
                f"x.key must be a key of scenario, channels or backend, such as scenario.pairs, got {name!r}; "
                "--multirun repeats a run for the values of any other"
            )
    listed = [] if values is None else whole(values if isinstance(values, list) and values else [values])
    check_length("x.values", len(listed))
    for value in listed:
        numbers = value if isinstance(value, list) and value else [value]
        if not all(type(number) in (int, float) and math.isfinite(number) for number in numbers):
            raise ValueError(f"x.values must be a list of numbers such as [4,6,8], got {value!r} in it")
    axis = XAxis(tuple(keys), tuple(tuple(x) if isinstance(x, list) else x for x in listed))
    if len(set(map(first_number, axis.values))) < len(listed):
        raise ValueError(f"x.values must not repeat a value, got {listed}")
    return axis


def at_each_value(curves: Sequence[CurveKeys], axis: XAxis) -> list[CurveKeys]:
    """A key reaches each curve that has it, unless the curve sets it itself. Other curves stay level."""
    if not axis.keys and not axis.values:
        return list(curves)
    if not (axis.keys and axis.values):
        raise ValueError("x.key and x.values go together, as in x.key=scenario.pairs 'x.values=[2,3,4]'")
    for x in axis.values:
        if isinstance(x, tuple) and len(x) != len(axis.keys):
            raise ValueError(f"each of x.values must be one number, or one for each key of x.key, got {list(x)}")
    known = [set(_known_keys(curve)) for curve in curves]
    reached: list[list[str]] = [[] for _ in curves]
    for key in axis.keys:
        having = [i for i, names in enumerate(known) if ".".join(key.split(".")[:2]) in names]
        if not having:
            group = key.partition(".")[0] + "."
            names = sorted({name.removeprefix(group) for own in known for name in own if name.startswith(group)})
            raise ValueError(f"x.key: {unknown('key', key, names)}")
        if not (free := [i for i in having if key not in curves[i].own]):
            raise ValueError(f"x.key={key} changes nothing, since every curve that has this key sets it itself")
        for i in free:
            reached[i].append(key)
    return [_at(curve, x, axis.keys, own) for curve, own in zip(curves, reached, strict=True) for x in axis.values]


def check_no_reference(config_text: str, axis: XAxis) -> None:
    """An interpolation is resolved before the x values are put in, so it would keep one value in silence."""
    for key in axis.keys:
        if found := re.search(rf"\$\{{(\.+|[\w.]+\.){re.escape(key.rpartition('.')[2])}\}}", config_text):
            raise ValueError(f"{found[0]} does not follow x.values: list both keys in x.key instead")


def check_source_power(curves: Sequence[CurveKeys], keys_set: set[str]) -> None:
    """Six lines for each curve are not what someone who has not thought of the power wants."""
    for curve in curves:
        powers = curve.groups["scenario"].get("source_power_db")
        if SOURCE_POWER not in keys_set | curve.demanded and powers == schema.Scenario().source_power_db:
            raise ValueError(
                f"with x.key, set one source power, as in {SOURCE_POWER}=10, or give a list to get a line for each"
            )


def _known_keys(curve: CurveKeys) -> Iterator[str]:
    yield from (f"scenario.{name}" for name in vars(schema.Scenario()))
    with about(f"curve {curve.label!r}"):
        yield from (f"channels.{name}" for name in channel_keys(curve.groups["channels"]))
        yield from (f"backend.{name}" for name in backend_keys(curve.groups["backend"]))


def _at(curve: CurveKeys, x: X, keys: Sequence[str], reached: Sequence[str]) -> CurveKeys:
    groups = curve.groups
    for key, number in zip(keys, x if isinstance(x, tuple) else [x] * len(keys), strict=True):
        if key in reached:
            groups = _with(groups, key.split("."), number)
    return replace(curve, groups=groups, demanded=curve.demanded | set(reached), x=x, swept=tuple(reached))


def _with(values: Values, path: Sequence[str], number: Any) -> dict[str, Any]:
    name, *rest = path
    inner = values.get(name)
    return {**values, name: _with(inner if isinstance(inner, dict) else {}, rest, number) if rest else number}
