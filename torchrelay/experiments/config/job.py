"""Checking a whole config, once, and turning it into a `Job`."""

import functools
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchrelay.experiments.config import schema
from torchrelay.experiments.config.channel_files import FileLoader
from torchrelay.experiments.config.command import Command
from torchrelay.experiments.config.curve import Curve
from torchrelay.experiments.config.curve_list import expand_curves
from torchrelay.experiments.config.curve_readings import read_curves
from torchrelay.experiments.config.figure_keys import read_look, read_plots
from torchrelay.experiments.config.in_effect import groups_in_effect, save_config
from torchrelay.experiments.config.memory import check_memory
from torchrelay.experiments.config.notes import file_notes, kept_notes
from torchrelay.experiments.config.resuming import Settled, settle
from torchrelay.experiments.config.run_keys import RunKeys, read_run_keys, shared_keys
from torchrelay.experiments.config.stored_config import saved_value
from torchrelay.experiments.config.trial import try_out
from torchrelay.experiments.config.x_axis import at_each_value, check_no_reference, check_source_power
from torchrelay.experiments.errors import about
from torchrelay.experiments.results.designs import DESIGN_FORMATS
from torchrelay.experiments.results.progress import checking
from torchrelay.experiments.results.record import Record, read_record
from torchrelay.experiments.results.report import Report
from torchrelay.experiments.results.settings import Settings, Values, as_stored, nested, without

_MOST_ROWS = 100_000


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
        save_config(self._config, folder)


def read_job(node: DictConfig, command: Command, folder: Path | None, memory_is_here: bool = True) -> Job:
    """Check all that can be checked without solving. A run in `folder` supplies the keys that the user has not set.

    `memory_is_here` is false where the job will run on another machine.
    """
    command.check_files()
    # A user's own solver or channel model may lie in the working folder or beside their configs.
    sys.path.extend(str(place) for place in (command.cwd, *command.folders[1:]) if str(place) not in sys.path)
    config = schema.resolved(node)
    record = read_record(folder) if folder else None
    keys_set = functools.cache(lambda switches: command.keys_set(switches) if record else set())

    shared = settle(read_run_keys, shared_keys(config), _stored_keys(record) if record else None, keys_set(()))
    run = shared.value
    listed = at_each_value(expand_curves(node, command), run.x)
    if run.x.keys:
        check_no_reference(str(OmegaConf.to_container(node)), run.x)
        if not record:
            check_source_power(listed, command.keys_set())
    plots = read_plots(config["plot"], run.ber is not None)
    look = read_look(config["figure"], list(dict.fromkeys(keys.label for keys in listed)), len(plots), command.cwd)

    named = config["curves"] is not None or bool(run.x.keys)
    files = FileLoader(command.cwd, run.dtype)
    readings = read_curves(listed, record.settings if record else None, keys_set, files, run, named)
    curves = tuple(reading.curve for reading in readings)
    if (rows := sum(len(curve.points) for curve in curves)) > _MOST_ROWS:
        raise ValueError(f"the curves, x values and powers make {rows:,} rows, and the limit is {_MOST_ROWS:,}")
    _check_robust(curves)
    settings = Settings(_recorded(shared), tuple(reading.settings for reading in readings), shared.implied)
    if record:
        record.check_job(settings)
    _try_all(curves, run, named, memory_is_here)

    config |= nested(shared.in_effect) | groups_in_effect(config, listed, readings)
    return Job(
        curves,
        run,
        Report(tuple(curve.realizations for curve in curves), plots, look, run.designs, run.bound),
        settings,
        (*file_notes(curves, run.realizations), *kept_notes(shared.kept, readings)),
        config | {"plot": [plot.name for plot in plots]},
    )


def _check_robust(curves: Sequence[Curve]) -> None:
    """On known channels the robust design is the plain one, which is of use only beside a curve with an error."""
    robust = [curve for curve in curves if curve.backend.robust]
    if robust and all(curve.channels.choice.error_db is None for curve in robust):
        raise ValueError("backend.robust=true designs for a channel error: set one, as in channels.error_db=-10")


def _try_all(curves: Sequence[Curve], run: RunKeys, named: bool, memory_is_here: bool) -> None:
    for curve in curves:
        with about(curve.name if named else None):
            check_memory(curve, run if memory_is_here else replace(run, chunk_size=None))
    with checking(len(curves), slow=any(curve.draws_at_once == 1 for curve in curves)) as progress:
        for curve in curves:
            with about(curve.name if named else None):
                try_out(curve, run)
            progress.update()


def _recorded(shared: Settled[RunKeys]) -> Values:
    """The shared keys, without the format of the designs, and without the way to send bits if none are sent.

    The x values are with the curves, and the bound may be added at any time.
    """
    idle = [key for key in shared.recorded if key.startswith("ber.") and key != "ber.symbols" and not shared.value.ber]
    return without(shared.recorded, *idle, "x.values", "bound") | {"designs": shared.value.designs is not None}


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
