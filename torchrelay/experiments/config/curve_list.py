"""Expanding the key `curves` to a complete scenario, backend and channels for each curve."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchrelay.experiments.config.command import Command
from torchrelay.experiments.config.schema import CURVE_GROUPS
from torchrelay.experiments.errors import about, unknown
from torchrelay.experiments.results.settings import Values, X, leaves


@dataclass(frozen=True)
class CurveKeys:
    """One curve's part of the config, resolved but not yet checked.

    Attributes:
        label: The curve's name.
        groups: The keys of its scenario, backend and channels.
        switches: Its own choices of scenario and channels, as in `scenario=two_way`.
        demanded: The keys that the curve or the command line sets by name.
        own: Those that the curve sets.
        x: Its place on the x-axis, if the run has an `x.key`. A curve then has one of these for each place.
        swept: The keys that have their value from `x`.
    """

    label: str
    groups: Mapping[str, Values]
    switches: tuple[str, ...]
    demanded: frozenset[str]
    own: frozenset[str]
    x: X | None = None
    swept: tuple[str, ...] = ()


def expand_curves(config: DictConfig, command: Command) -> list[CurveKeys]:
    typed = command.typed_keys()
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
        with about(None if config.curves is None else f"curve {entry.get('label', number)!r}"):
            curves.append(_curve(entry, config, command, chosen, typed))
    labels = [curve.label for curve in curves]
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f"two curves have the label {label!r}: give each its own")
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
