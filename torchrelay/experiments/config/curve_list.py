"""The keys `curves` and `x`: a complete scenario, backend and channels for each curve at each x value."""

import copy
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchrelay.experiments.config import schema
from torchrelay.experiments.config.backend import backend_keys
from torchrelay.experiments.config.hydra_internals import Command
from torchrelay.experiments.config.network import channel_keys
from torchrelay.experiments.config.schema import CURVE_GROUPS
from torchrelay.experiments.errors import error_context, unknown
from torchrelay.experiments.results.settings import (
    POWER_KEYS,
    SOURCE_POWER,
    Values,
    X,
    as_stored,
    as_tuples,
    leaves,
    spell_x,
    split_x,
)
from torchrelay.experiments.results.tables import cell


@dataclass(frozen=True)
class CurveKeys:
    """One curve's part of the config, resolved but not yet checked. With an `x.key` there is one for each x value."""

    label: str
    groups: Mapping[str, Values]  # The keys of its scenario, backend and channels.
    switches: tuple[str, ...]  # Its own choices of scenario and channels, as in `scenario=two_way`.
    demanded: frozenset[str]  # The keys that the curve or the command line sets by name.
    own: frozenset[str]  # Those that the curve sets.
    x: X | None = None
    swept: tuple[str, ...] = ()  # The keys that have their value from `x`.

    @property
    def name(self) -> str:
        """How messages refer to the curve."""
        return f"curve {self.label!r}" + ("" if self.x is None else f" at x={spell_x(self.x)}")


def expand_curves(config: DictConfig, command: Command) -> list[CurveKeys]:
    typed = command.typed_keys
    chosen = command.choices.get("backend") or "backend"
    if "backend._target_" in typed:
        chosen = str(config.backend._target_).rpartition(".")[2]

    entries = _entries(config, chosen)
    # A backend that the command line picks or tunes is never passed over.
    unused = all(_backend_name(entry, chosen) != chosen for entry in entries)
    if unused and any(key.partition(".")[0] == "backend" for key in typed):
        entries.insert(0, {})

    curves = []
    for number, entry in enumerate(entries, 1):
        with error_context(None if config.curves is None else f"curve {entry.get('label', number)!r}"):
            curves.append(_curve(entry, config, command, chosen, typed))
    labels = [cell(curve.label) for curve in curves]  # `=a` and `'=a` are one cell in a CSV file.
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f"two curves have the label {label!r}: give each its own")
        if re.search(r"[\ud800-\udfff]", label):
            raise ValueError(f"the label {label!a} is not valid Unicode: type it in UTF-8")
    return curves


def _entries(config: DictConfig, chosen: str) -> list[dict[str, Any]]:
    """Each curve as a flat mapping: `label`, a group's name for a choice, and `group.key` for a change."""
    if config.curves is None:
        return [{"backend": name} for name in dict.fromkeys([chosen, "naive"])]
    if not OmegaConf.is_list(config.curves) or not config.curves:
        raise ValueError(f"curves must be a list such as [gradient,naive], got {config.curves!r}")
    entries = []
    for item in _plain(config.curves):
        if not isinstance(item, str | dict):
            raise ValueError(f"each of curves must be a backend's name or a mapping, got {item!r}")
        entry: dict[str, Any] = {}
        for key, value in ({"backend": item} if isinstance(item, str) else item).items():
            if key != "label" and str(key).partition(".")[0] not in CURVE_GROUPS:
                raise ValueError(f"curves: {unknown('key', str(key), ('label', *CURVE_GROUPS))}")
            if key in CURVE_GROUPS and isinstance(value, dict):
                entry |= {f"{key}.{name}": inner for name, inner in value.items()}
            else:
                entry[key] = value
        entries.append(entry)
    return entries


def _backend_name(entry: dict[str, Any], chosen: str) -> str:
    if "backend._target_" in entry:
        return str(entry["backend._target_"]).rpartition(".")[2]
    return entry.get("backend", chosen)


def _curve(entry: dict[str, Any], config: DictConfig, command: Command, chosen: str, typed: set[str]) -> CurveKeys:
    for key in ("label", *CURVE_GROUPS):
        if key in entry and not (isinstance(entry[key], str) and entry[key].strip()):
            raise ValueError(f"{key} must be text, got {entry[key]!r}: put it in quotes")

    # Another scenario or channel model keeps the changes that the experiment and the command line make to theirs.
    switches = tuple(f"{group}={entry[group]}" for group in ("scenario", "channels") if group in entry)
    own = command.compose(switches) if switches else copy.deepcopy(config)
    # Solvers share no options, so another backend starts from its own file.
    if "backend._target_" in entry:
        own.backend = {}
    elif entry.get("backend", chosen) != chosen:
        own.backend = command.backend_file(entry["backend"])

    changes = {key: value for key, value in entry.items() if "." in key}
    # These keys are not listed in YAML, and are checked against the signature of their `_target_`.
    unlisted = ("backend.", "channels.") if "channels._target_" in entry else ("backend.",)
    for key, value in changes.items():
        OmegaConf.update(own, key, value, force_add=key.startswith(unlisted))
    described = [f"{key.rpartition('.')[2]}={value}" for key, value in changes.items() if key != "backend._target_"]
    words = [_backend_name(entry, chosen), *(switch.partition("=")[2] for switch in switches), *described]
    groups = {group: _plain(own[group]) for group in CURVE_GROUPS}
    label = entry.get("label", " ".join(words))
    return CurveKeys(label, groups, switches, frozenset([*typed, *changes]), frozenset(leaves(changes)) | set(changes))


def _plain(node: Any) -> Any:
    return OmegaConf.to_container(node, resolve=True, throw_on_missing=True)


def read_x_axis(axis: schema.X) -> schema.X:
    """Return both keys as lists or None. Each is checked on its own, since a folder may yet supply the other."""
    keys = [] if axis.key is None else schema.as_list(axis.key)
    for name in keys:
        group, _, rest = str(name).partition(".")
        if group not in CURVE_GROUPS or not rest:
            raise ValueError(
                f"x.key must be a key of scenario, channels or backend, such as scenario.pairs, got {name!r}; "
                "--multirun repeats a run for the values of any other"
            )
    listed = [] if axis.values is None else schema.to_integers(schema.as_list(axis.values))
    schema.check_length("x.values", len(listed))
    for value in listed:
        if not _holds_numbers(value):
            raise ValueError(f"x.values must be a list of numbers such as [4,6,8], got {value!r} in it")
    values = list(map(as_tuples, listed))
    if len({split_x(x, 1)[0] for x in values}) < len(values):
        raise ValueError(f"x.values must not repeat a value, got {listed}")
    return schema.X(keys or None, values or None)


def _holds_numbers(value: Any) -> bool:
    if isinstance(value, list) and value:
        return all(map(_holds_numbers, value))
    return type(value) in (int, float) and math.isfinite(value)


def at_each_value(curves: Sequence[CurveKeys], axis: schema.X) -> list[CurveKeys]:
    """A key reaches each curve that has it, unless the curve sets it itself. Other curves stay level."""
    if not axis.key and not axis.values:
        return list(curves)
    if not (axis.key and axis.values):
        raise ValueError("x.key and x.values go together, as in x.key=scenario.pairs 'x.values=[2,3,4]'")
    for x in axis.values:
        if len(each := split_x(x, len(axis.key))) != len(axis.key):
            raise ValueError(f"each of x.values must be one number, or a value for each key of x.key, got {spell_x(x)}")
        if any(key in POWER_KEYS and isinstance(value, tuple) for key, value in zip(axis.key, each, strict=True)):
            raise ValueError(f"a power is one number for all senders, but x.values has {spell_x(x)}")
    known = [set(_known_keys(curve)) for curve in curves]
    reached: list[list[str]] = [[] for _ in curves]
    for key in axis.key:
        having = [i for i, names in enumerate(known) if ".".join(key.split(".")[:2]) in names]
        if not having:
            group = key.partition(".")[0] + "."
            names = sorted({name.removeprefix(group) for own in known for name in own if name.startswith(group)})
            raise ValueError(f"x.key: {unknown('key', key, names)}")
        if not (free := [i for i in having if key not in curves[i].own]):
            raise ValueError(f"x.key={key} changes nothing, since every curve that has this key sets it itself")
        for i in free:
            reached[i].append(key)
    return [_at(curve, x, axis.key, own) for curve, own in zip(curves, reached, strict=True) for x in axis.values]


def check_no_reference(config_text: str, axis: schema.X) -> None:
    """An interpolation is resolved before the x values are put in, so it would keep one value in silence."""
    for key in axis.key:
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
    with error_context(f"curve {curve.label!r}"):
        yield from (f"channels.{name}" for name in channel_keys(curve.groups["channels"]))
        yield from (f"backend.{name}" for name in backend_keys(curve.groups["backend"]))


def _at(curve: CurveKeys, x: X, keys: Sequence[str], reached: Sequence[str]) -> CurveKeys:
    groups = curve.groups
    for key, value in as_stored(dict(zip(keys, split_x(x, len(keys)), strict=True))).items():
        if key in reached:
            groups = _with_path(groups, key.split("."), value)
    return replace(curve, groups=groups, demanded=curve.demanded | set(reached), x=x, swept=tuple(reached))


def _with_path(values: Values, path: Sequence[str], value: Any) -> dict[str, Any]:
    name, *rest = path
    inner = values.get(name)
    return {**values, name: _with_path(inner if isinstance(inner, dict) else {}, rest, value) if rest else value}
