"""Checking a whole config, once, and turning it into a `Job`."""

import functools
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from torchrelay.experiments.config import schema
from torchrelay.experiments.config.backend import read_backend
from torchrelay.experiments.config.curve import Curve, check_memory, read_curve, try_out
from torchrelay.experiments.config.curve_list import (
    CurveKeys,
    at_each_value,
    check_no_reference,
    check_source_power,
    expand_curves,
    read_x_axis,
)
from torchrelay.experiments.config.figure_keys import check_x_scale, read_look, read_plots
from torchrelay.experiments.config.groups import Group, read_group
from torchrelay.experiments.config.hydra_internals import Command
from torchrelay.experiments.config.network import FileLoader
from torchrelay.experiments.config.yaml_files import saved_value
from torchrelay.experiments.errors import error_context
from torchrelay.experiments.results.lines import Look
from torchrelay.experiments.results.plots import Plot
from torchrelay.experiments.results.settings import Settings, Values, as_stored, dotted, nested, without
from torchrelay.experiments.results.store import Record, read_record
from torchrelay.experiments.results.tables import DESIGN_FORMATS
from torchrelay.experiments.results.terminal import checking
from torchrelay.scoring.ber import check_detection
from torchrelay.utils.atomic import atomically
from torchrelay.utils.checks import check_choice, check_integer
from torchrelay.utils.seeded import check_seed

# These may differ between the commands on one folder. The folder records every other key.
_MAY_CHANGE = ("realizations", "device", "chunk_size", "shard.count", "shard.index", "output_dir")
_MOST_DRAWS = 10**12
_MOST_ROWS = 100_000


@dataclass(frozen=True)
class Job:
    """A checked config."""

    curves: Sequence[Curve]
    keys: schema.Config  # Only those that all curves share, such as `seed`, are filled in.
    plots: Sequence[Plot]
    look: Look
    settings: Settings  # What the folder records.
    notes: Sequence[str]  # What the user should know about the values in effect.
    in_effect: Values  # The whole config, with those values.

    def save_config(self, folder: Path) -> None:
        config = schema.escape({**self.in_effect, "output_dir": str(folder)})
        with atomically(folder / "config.yaml") as path:
            path.write_text(OmegaConf.to_yaml(config), encoding="utf-8")


def read_job(node: DictConfig, command: Command, folder: Path | None, memory_is_here: bool = True) -> Job:
    """Check all that can be checked without solving. A run in `folder` supplies the keys that the user has not set.

    `memory_is_here` is false where the job will run on another machine.
    """
    command.check_files()
    # A user's own solver or channel model may lie in the working folder or beside their configs.
    sys.path.extend(str(place) for place in (command.cwd, *command.folders[1:]) if str(place) not in sys.path)
    config = schema.resolve(node)
    record = read_record(folder) if folder else None
    keys_set = functools.cache(lambda switches: command.keys_set(switches) if record else set())

    shared = read_group(_read_shared_keys, _shared_keys(config), _stored_keys(record) if record else None, keys_set(()))
    run = shared.value
    listed = at_each_value(expand_curves(node, command), run.x)
    if run.x.key:
        check_no_reference(str(OmegaConf.to_container(node)), run.x)
        if not record:
            check_source_power(listed, command.keys_set())
    plots = read_plots(config.plot, run.ber.symbols > 0)
    look = read_look(config.figure, list(dict.fromkeys(keys.label for keys in listed)), len(plots), command.cwd)

    def errors_of(keys: CurveKeys) -> AbstractContextManager[None]:
        return error_context(keys.name if config.curves is not None or run.x.key else None)

    stored = [record.settings.values_of(keys.label, keys.x) if record else None for keys in listed]
    files, old, new = FileLoader(command.cwd, getattr(torch, run.dtype)), dict[int, Curve](), dict[int, Curve]()
    for i in checking(sorted(range(len(listed)), key=lambda i: not stored[i])):  # New curves inherit from the old.
        with errors_of(keys := listed[i]):
            (old if stored[i] else new)[i] = read_curve(
                keys, stored[i], old.values(), keys_set(keys.switches) | keys.demanded, files, run
            )
    curves = [old.get(i) or new[i] for i in range(len(listed))]
    _check_together(curves)
    settings = Settings(_recorded_keys(shared), tuple(curve.settings for curve in curves), shared.implied)
    check_x_scale(look, plots, settings.x_places.values())
    if record:
        record.check_job(settings)

    chunk_size = (run.chunk_size or 1) if memory_is_here else 1
    for curve in curves:
        with errors_of(curve.keys):
            check_memory(curve, min(chunk_size, len(run.shard.share(curve.realizations))))
    for curve in checking(curves, slow=any(curve.draws_at_once == 1 for curve in curves)):
        with errors_of(curve.keys):
            try_out(curve, run)

    notes = [*_file_notes(curves, run.realizations), *_kept_notes(shared.kept, curves)]
    in_effect = asdict(config) | nested(shared.in_effect) | _groups_in_effect(asdict(config), curves)
    return Job(curves, run, plots, look, settings, notes, in_effect | {"plot": [plot.name for plot in plots]})


def _check_together(curves: Sequence[Curve]) -> None:
    if (rows := sum(len(curve.settings.points) for curve in curves)) > _MOST_ROWS:
        raise ValueError(f"the curves, x values and powers make {rows:,} rows, and the limit is {_MOST_ROWS:,}")
    # On known channels the robust design is the plain one, which is of use only beside a curve with an error.
    robust = [curve for curve in curves if curve.backend.robust]
    if robust and all(curve.channels.error_db is None for curve in robust):
        raise ValueError("backend.robust=true designs for a channel error: set one, as in channels.error_db=-10")


def _shared_keys(config: schema.Config) -> dict[str, Any]:
    """The part of a config that no curve can change, but for the figure's, as in `{"seed": 0, "ber.symbols": 0}`."""
    return dotted(without(asdict(config), "curves", "plot", "figure", "replot", *schema.CURVE_GROUPS))


def _read_shared_keys(given: Values) -> Group[schema.Config]:
    run = schema.with_defaults(nested(given))
    check_integer("realizations", run.realizations, 1, _MOST_DRAWS)
    check_seed(run.seed, 0)
    check_choice("dtype", run.dtype, ("complex64", "complex128"))
    check_integer("ber.symbols", run.ber.symbols, 0, _MOST_DRAWS)
    check_choice("ber.streams", run.ber.streams, ("equal", "diagonal", "solver"))
    with error_context("ber"):
        check_detection(run.ber.modulation, run.ber.detector, 1)
    if run.chunk_size is not None:
        check_integer("chunk_size", run.chunk_size, 1)
    if run.designs is not None:
        check_choice("designs", run.designs, DESIGN_FORMATS)
    run.x = read_x_axis(run.x)
    run.shard.check()
    return Group(run, _shared_keys(run), _shared_keys(schema.with_defaults({})), ("",), _MAY_CHANGE)


def _recorded_keys(shared: Group[schema.Config]) -> Values:
    """The shared keys, without the format of the designs, and without the way to send bits if none are sent.

    The x values are with the curves, and the bound may be added at any time.
    """
    run = shared.value
    idle = [] if run.ber.symbols else [f"ber.{key}" for key in vars(run.ber) if key != "symbols"]
    return without(shared.recorded, *idle, "x.values", "bound") | {"designs": run.designs is not None}


def _stored_keys(record: Record) -> Values:
    """A folder's shared keys. The last format of its designs, and whether it had the bound, are in `config.yaml`."""
    extension = None
    if record.settings.values.get("designs"):
        extension = saved_value(record.folder, "designs")
        extension = extension if extension in DESIGN_FORMATS else DESIGN_FORMATS[0]
    more: dict[str, Any] = {
        "x.values": record.settings.x_values or None,
        "bound": saved_value(record.folder, "bound") is True,
    }
    if not record.settings.values.get("ber.symbols"):  # It records no way to send bits, so it has no earlier one.
        more["ber.streams"] = schema.Ber.streams
    return as_stored({**record.settings.values, "designs": extension, **more})


def _groups_in_effect(config: Values, curves: Sequence[Curve]) -> dict[str, Any]:
    """The curves in full, and the groups with what the solver's defaults, a channel file and the folder gave them."""
    groups = {name: dict(config[name]) for name in schema.CURVE_GROUPS}
    entries: dict[str, dict[str, Any]] = {}
    for curve in curves:
        keys, in_effect = curve.keys, dotted({name: group.in_effect for name, group in curve.groups.items()})
        entry = {"label": keys.label, **nested(in_effect | dict(curve.settings.values))}
        if "scenario.noise_db" in keys.swept and "relay_noise_db" not in curve.groups["scenario"].kept:
            entry["scenario"]["relay_noise_db"] = keys.groups["scenario"].get("relay_noise_db")
        for key in keys.swept:
            entry = _without_path(entry, key.split("."))
        entries.setdefault(keys.label, entry)
        for name, group in curve.groups.items():
            if keys.groups[name] == config[name]:
                groups[name] |= group.kept
    sizes = [curve.scenario.sizes for curve in curves]
    if sizes.count(sizes[0]) == len(sizes):
        groups["scenario"] |= sizes[0]._asdict()
    return groups | {"backend": read_backend(groups["backend"]).in_effect, "curves": list(entries.values())}


def _without_path(values: Values, path: Sequence[str]) -> dict[str, Any]:
    name, *rest = path
    return {key: _without_path(x, rest) if key == name else x for key, x in values.items() if rest or key != name}


def _file_notes(curves: Sequence[Curve], realizations: int) -> Iterator[str]:
    """Say how each channel file was understood."""
    for file in dict.fromkeys(curve.channels.file for curve in curves if curve.channels.file):
        sizes = ", ".join(f"{key}={value}" for key, value in file.sizes._asdict().items())
        H, G = (", ".join(f"{round(gain, 1) + 0:.1f}" for gain in gains) for gains in file.gains_db())
        used = f"the first {realizations} of its {file.count} draws"
        if file.count <= realizations:
            fewer = f", fewer than realizations={realizations}" if file.count < realizations else ""
            used = f"all of its {file.count} draws{fewer}"
        sizes += "" if file.direct is None else ", and direct links"
        yield f"{file.name} has {sizes}; each user's mean gain is {H} dB in H and {G} dB in G; using {used}"


def _kept_notes(shared: Values, curves: Sequence[Curve]) -> Iterator[str]:
    """Name each value that came from the folder, and its curves unless all have it."""

    def lines(values: Values) -> list[str]:
        return [f"{key}={json.dumps(value, separators=(',', ':'))}" for key, value in values.items()]

    kept: dict[str, list[str]] = {}
    for curve in curves:
        kept.setdefault(curve.keys.label, lines(dotted({name: x.kept for name, x in curve.groups.items()})))
    common = [line for line in next(iter(kept.values())) if all(line in own for own in kept.values())]
    if everywhere := lines(shared) + common:
        yield f"keeping the folder's {' '.join(everywhere)}"
    for label, own in kept.items():
        if rest := [line for line in own if line not in common]:
            yield f"keeping the folder's {' '.join(rest)} for curve {label!r}"
