"""Checking a whole config, once, and turning it into a `Job`."""

import contextlib
import functools
import json
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from torchrelay.experiments.config import schema
from torchrelay.experiments.config.backend import read_backend
from torchrelay.experiments.config.channels import FileLoader
from torchrelay.experiments.config.command import Command
from torchrelay.experiments.config.curve import Curve, CurveReading, read_curve
from torchrelay.experiments.config.curve_list import CurveKeys, expand_curves
from torchrelay.experiments.config.resuming import Settled, settle
from torchrelay.experiments.config.run_keys import RunKeys, read_plots, read_run_keys, shared_keys
from torchrelay.experiments.config.trial import try_out
from torchrelay.experiments.config.yaml_files import check_not_hidden
from torchrelay.experiments.errors import about
from torchrelay.experiments.results.designs import DESIGN_FORMATS
from torchrelay.experiments.results.record import Record, read_record
from torchrelay.experiments.results.report import Report
from torchrelay.experiments.results.settings import Settings, Values, dotted, nested, without
from torchrelay.utils.atomic import atomically


@dataclass(frozen=True)
class Job:
    """A checked config.

    Attributes:
        curves: What to solve.
        keys: What all curves share.
        report: What to make of the stored draws.
        settings: What the folder records.
        notes: What the user should know about the values in effect.
    """

    curves: tuple[Curve, ...]
    keys: RunKeys
    report: Report
    settings: Settings
    notes: tuple[str, ...]
    _config: Values

    def save_config(self, folder: Path) -> None:
        """Write `config.yaml`: the whole config, with the values in effect."""
        with atomically(folder / "config.yaml") as path:
            path.write_text(OmegaConf.to_yaml({**self._config, "output_dir": str(folder)}), encoding="utf-8")


def read_job(node: DictConfig, command: Command, folder: Path | None) -> Job:
    """Check all that can be checked without solving. A run in `folder` supplies the keys that the user has not set."""
    check_not_hidden(command.folders, command.choices)
    # A user's own solver or channel model may lie in the working folder or beside their configs.
    sys.path.extend(str(place) for place in (command.cwd, *command.folders[1:]) if str(place) not in sys.path)
    config = _resolved(node)
    record = read_record(folder) if folder else None
    keys_set = functools.cache(lambda switches: command.keys_set(switches) if record else set())

    shared = settle(read_run_keys, shared_keys(config), _stored_keys(record) if record else None, keys_set(()))
    run = shared.value
    listed, readings, files = expand_curves(node, command), [], FileLoader(command.cwd, run.dtype)
    stored = {curve.label: curve for curve in record.settings.curves} if record else {}
    named = config["curves"] is not None
    for keys in listed:
        with about(f"curve {keys.label!r}" if named else None):
            own = keys_set(keys.switches) | keys.demanded
            readings.append(read_curve(keys, stored.get(keys.label), own, files, run.seed, run.realizations))
    settings = Settings(_recorded(shared), tuple(reading.settings for reading in readings), shared.implied)
    if record:
        record.check_job(settings)

    curves = tuple(reading.curve for reading in readings)
    for curve in curves:
        with about(f"curve {curve.label!r}" if named else None):
            try_out(curve, run.ber)
    plots = read_plots(config["plot"], run.ber is not None)
    config |= nested(shared.in_effect) | _groups_in_effect(config, listed, readings)
    return Job(
        curves,
        run,
        Report(tuple(curve.realizations for curve in curves), plots, run.designs),
        settings,
        (*_file_notes(curves, run.realizations), *_kept_notes(shared, readings)),
        config | {"plot": [plot.name for plot in plots]},
    )


def _resolved(node: DictConfig) -> dict[str, Any]:
    config: Any = OmegaConf.to_container(node, resolve=True, throw_on_missing=False)
    # A channel key may have no value yet, since each curve can still give it one.
    channels = {key: value for key, value in config["channels"].items() if value != "???"}
    return schema.with_defaults(config | {"channels": channels})


def _recorded(shared: Settled[RunKeys]) -> Values:
    """The shared keys, without the format of the designs, and without the way to send bits if none are sent."""
    idle = [key for key in shared.recorded if key.startswith("ber.") and key != "ber.symbols" and not shared.value.ber]
    return without(shared.recorded, *idle) | {"designs": shared.value.designs is not None}


def _stored_keys(record: Record) -> Values:
    """A folder's shared keys. The format that it last exported designs in is only in its `config.yaml`."""
    extension = None
    if record.settings.values.get("designs"):
        with contextlib.suppress(OSError, ValueError, yaml.YAMLError, KeyError, TypeError):
            extension = yaml.safe_load((record.folder / "config.yaml").read_text(encoding="utf-8"))["designs"]
        extension = extension if extension in DESIGN_FORMATS else DESIGN_FORMATS[0]
    return {**record.settings.values, "designs": extension}


def _groups_in_effect(config: Values, listed: list[CurveKeys], readings: list[CurveReading]) -> dict[str, Any]:
    """The curves in full, and the groups with what the solver's defaults, a channel file and the folder gave them."""
    groups = {name: dict(config[name]) for name in schema.CURVE_GROUPS}
    curves = []
    for keys, reading in zip(listed, readings, strict=True):
        in_effect = dotted({name: group.in_effect for name, group in reading.groups.items()})
        curves.append({"label": keys.label, **nested(in_effect | dict(reading.settings.values))})
        for name, group in reading.groups.items():
            if keys.groups[name] == config[name]:
                groups[name] |= group.kept
    sizes = [reading.curve.scenario.sizes for reading in readings]
    if sizes.count(sizes[0]) == len(sizes):
        groups["scenario"] |= sizes[0]._asdict()
    return groups | {"backend": read_backend(groups["backend"]).in_effect, "curves": curves}


def _file_notes(curves: tuple[Curve, ...], realizations: int) -> Iterator[str]:
    for file in dict.fromkeys(curve.file for curve in curves if curve.file):
        sizes = ", ".join(f"{key}={value}" for key, value in file.sizes._asdict().items())
        used = f"the first {realizations} of its {file.count} draws"
        if file.count <= realizations:
            fewer = f", fewer than realizations={realizations}" if file.count < realizations else ""
            used = f"all of its {file.count} draws{fewer}"
        yield f"{file.name} has {sizes}; using {used}"


def _kept_notes(shared: Settled[RunKeys], readings: list[CurveReading]) -> Iterator[str]:
    """Name each value that came from the folder, and its curves unless all have it."""

    def lines(values: Values) -> list[str]:
        return [f"{key}={json.dumps(value, separators=(',', ':'))}" for key, value in values.items()]

    kept = {r.curve.label: lines(dotted({name: group.kept for name, group in r.groups.items()})) for r in readings}
    common = [line for line in next(iter(kept.values())) if all(line in own for own in kept.values())]
    if everywhere := lines(shared.kept) + common:
        yield f"keeping the folder's {' '.join(everywhere)}"
    for label, own in kept.items():
        if rest := [line for line in own if line not in common]:
            yield f"keeping the folder's {' '.join(rest)} for curve {label!r}"
