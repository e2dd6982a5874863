"""What Hydra calls: the task of one job, and the check before a `--multirun`. Imports torch only once one starts."""

import itertools
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchrelay.experiments.config.command import Command
from torchrelay.experiments.config.hydra_internals import (
    add_to_every_job,
    job_of_sweep,
    overrides_of,
    parse_override,
    quoted,
)
from torchrelay.experiments.errors import naming_a_full_disk, short_warnings
from torchrelay.experiments.output_folders import given_folder, new_folder, subfolder
from torchrelay.experiments.results.settings import Settings
from torchrelay.experiments.results.store import Store
from torchrelay.experiments.results.terminal import show, write_out


class _Place(NamedTuple):
    """Where a job writes: the folder that the user named, if any, and the job's own within that of a sweep."""

    base: Path | None
    name: str

    @property
    def folder(self) -> Path | None:
        return self.base / self.name if self.base else None


def run_job(config: DictConfig) -> None:
    """Hydra's task: do this job's share of a run, and report if that completes it. Or draw stored runs again."""
    context: Any = HydraConfig.get()
    number = context.job.num if "num" in context.job else None
    with short_warnings(), _stopping() if number is None else nullcontext():
        if config.get("replot") is None:
            _solve(config, Command.current(), _place(config), number)
        else:
            _replot(config, Command.current(), _place(config))


def _solve(config: DictConfig, command: Command, place: _Place, number: int | None) -> None:
    """`number` is the job's within a sweep."""
    from torchrelay.experiments.config.job import read_job
    from torchrelay.experiments.running.device import pick_device
    from torchrelay.experiments.running.run import run

    job = read_job(config, command, place.folder)
    device = pick_device(job.keys.device, job.keys.shard.index if number is None else number)
    if place.folder is None and job.keys.shard.count > 1:
        raise ValueError("shards that are started one by one need an output_dir to share")
    run(job, place.folder or new_folder(command.cwd / "runs") / place.name, device)


def _replot(config: DictConfig, command: Command, place: _Place) -> None:
    from torchrelay.experiments.config.replot import read_replot

    replot = read_replot(config, command, place.folder)
    folder = replot.folder or new_folder(command.cwd / "runs")
    with naming_a_full_disk(folder):
        replot.save(folder)
    write_out(f"Plot: {folder / 'plot.png'}")


class Sweep(Callback):
    """Checks every job of a `--multirun` before the first is launched, and tells them where to write.

    Users' copies of `conf/config.yaml` name this class by its module, so it must stay here.
    """

    def __init__(self) -> None:
        self._reported: dict[Path, int | None] = {}

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with _stopping(), warnings.catch_warnings(action="ignore"):  # The jobs themselves will warn.
            self._prepare_folders(config, _checked_jobs(config))
            _pass_on_gpus(config)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        # submitit keeps what its jobs print in log files.
        if "submitit" in config.hydra.launcher["_target_"]:
            for folder, before in self._reported.items():
                if _report_time(folder) != before:
                    show(folder)

    def _prepare_folders(self, sweep: DictConfig, jobs: dict[_Place, Settings]) -> None:
        base = next(iter(jobs)).base
        if base is None:
            base = new_folder(Path(sweep.hydra.runtime.cwd, "runs"))
            add_to_every_job(sweep, f"output_dir={quoted(str(base))}")
        for place, settings in jobs.items():
            folder = place.folder or base / place.name
            Store(folder, settings).prepare()
            self._reported[folder] = _report_time(folder)
        if not sweep.hydra.sweep.dir:
            sweep.hydra.sweep.dir = str(new_folder(base / "launches"))
            add_to_every_job(sweep, f"hydra.sweep.dir={quoted(sweep.hydra.sweep.dir)}")


def _checked_jobs(sweep: DictConfig) -> dict[_Place, Settings]:
    """Check each job of a sweep. Shards of one run share a place."""
    from torchrelay.experiments.config.job import read_job
    from torchrelay.experiments.config.run_keys import Shard
    from torchrelay.experiments.running.device import pick_device

    choices = _choices(sweep.hydra)
    unnamed = [key for key, values in choices.items() if len(values) == 1] + ["shard.index", "output_dir"]
    add_to_every_job(sweep, f"hydra.job.config.override_dirname.exclude_keys=[{','.join(map(quoted, unnamed))}]")
    jobs = {}
    for number, overrides in enumerate(itertools.product(*choices.values())):
        with job_of_sweep(sweep, overrides, number) as config:
            if config.get("replot") is not None:
                raise ValueError("replot does not go with --multirun: give it a list, as in 'replot=[first,second]'")
            if (place := _place(config)) in jobs:
                Shard(config.shard.count, config.shard.index)  # Checks the one key in which this job differs.
                continue
            local = "Slurm" not in sweep.hydra.launcher["_target_"]  # A login node need not have the GPU or the memory.
            job = read_job(config, Command.current(), place.folder, memory_is_here=local)
            if local:
                pick_device(job.keys.device, 0)
            jobs[place] = job.settings
    return jobs


def _pass_on_gpus(sweep: DictConfig) -> None:
    """Let the jobs of `submitit_local` see this command's GPUs. Unless it is asked for some, it hides them all."""
    import torch

    launcher, name = sweep.hydra.launcher, "CUDA_VISIBLE_DEVICES"
    asked = launcher.get("gpus_per_node") is not None or name in sweep.hydra.job.env_set
    if launcher["_target_"].endswith("submitit_launcher.LocalLauncher") and not asked:
        visible = os.environ.get(name, ",".join(map(str, range(torch.cuda.device_count()))))
        add_to_every_job(sweep, f"+hydra.job.env_set.{name}={quoted(visible)}")


def _choices(context: DictConfig) -> dict[str, list[str]]:
    """The overrides of a sweep, one list of alternatives for each key."""
    listed = [f"{key}={value}" for key, value in (context.sweeper.get("params") or {}).items()]
    choices = {}
    for override in map(parse_override, [*listed, *overrides_of(context, "task")]):
        if override.alternatives is None:
            raise ValueError(f"a sweep must list its values, got {override.line}")
        choices[override.key] = list(override.alternatives)
    return choices


def _place(config: DictConfig) -> _Place:
    context: Any = HydraConfig.get()
    swept = "num" in context.job
    hydra_dir = "" if config.output_dir is not None else context.sweep.dir if swept else context.run.dir
    base = given_folder(config.output_dir, hydra_dir, Path(context.runtime.cwd))
    return _Place(base, subfolder(context.job.override_dirname) if swept else "")


@contextmanager
def _stopping() -> Iterator[None]:
    """Carry an error past Hydra, which would add a line to a task's and turn a callback's into a warning."""
    try:
        yield
    except Exception as error:
        raise SystemExit(error) from error


def _report_time(folder: Path) -> int | None:
    path = folder / "results.csv"
    return path.stat().st_mtime_ns if path.is_file() else None
