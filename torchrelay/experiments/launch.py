"""What Hydra calls: the task of one job, and the check before a `--multirun`. Both choose the folder to write to.

Modules that load Matplotlib are imported once a job starts, so that `--help` does without it.
"""

import hashlib
import itertools
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchrelay.experiments.config import schema
from torchrelay.experiments.config.hydra_internals import (
    Command,
    add_to_every_job,
    job_of_sweep,
    overrides_of,
    parse_override,
    quoted,
)
from torchrelay.experiments.errors import short_warnings
from torchrelay.experiments.results.settings import Settings
from torchrelay.experiments.results.store import Store, new_folder
from torchrelay.experiments.results.terminal import show

_LONGEST_NAME = 100


class _Place(NamedTuple):
    """Where a job writes: the folder that the user named, if any, and the job's own within that of a sweep."""

    base: Path | None
    name: str

    @property
    def folder(self) -> Path | None:
        return self.base / self.name if self.base else None


def run_job(config: DictConfig) -> None:
    """Hydra's task: do this job's share of a run, and report if that completes it. Or draw stored runs again."""
    from torchrelay.experiments.config.figure_keys import replot
    from torchrelay.experiments.config.job import read_job
    from torchrelay.experiments.running.run import run

    context: Any = HydraConfig.get()
    number = context.job.num if "num" in context.job else None  # Within a sweep.
    with short_warnings(), _exit_on_error() if number is None else nullcontext():
        command, place = Command(), _place(config)
        if config.get("replot") is not None:
            replot(config, command, place.folder)
            return
        job = read_job(config, command, place.folder)
        device = pick_device(job.keys.device, job.keys.shard.index if number is None else number)
        if place.folder is None and job.keys.shard.count > 1:
            raise ValueError("shards that are started one by one need an output_dir to share")
        run(job, place.folder or new_folder(command.cwd / "runs") / place.name, device)


def pick_device(name: str, job: int) -> torch.device:
    """Return the device, if it is there. Plain `cuda` deals the GPUs out to the jobs of a sweep in turn."""
    if not re.fullmatch(r"(cpu|cuda|mps)(:(0|[1-9]\d*))?", name):
        raise ValueError(f"device must be cpu, cuda, cuda:N or mps, got {name!r}")
    kind, _, index = name.partition(":")
    if kind == "cuda":
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
        if int(index or 0) >= count:
            raise ValueError(f"device={name} is not available: torch {torch.__version__} finds {count} CUDA devices")
        return torch.device("cuda", int(index or job % count))
    if kind == "mps" and not torch.mps.is_available():
        raise ValueError(f"device={name} is not available: torch {torch.__version__} finds no Apple GPU")
    return torch.device(name)


class Sweep(Callback):
    """Checks every job of a `--multirun` before the first is launched, and tells them where to write.

    Users' copies of `conf/config.yaml` name this class by its module, so it must stay here.
    """

    def __init__(self) -> None:
        self._reported: dict[Path, int | None] = {}

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with _exit_on_error(), warnings.catch_warnings(action="ignore"):  # The jobs themselves will warn.
            self._prepare_folders(config, _check_jobs(config))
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


def _check_jobs(sweep: DictConfig) -> dict[_Place, Settings]:
    """Check each job of a sweep. Shards of one run share a place."""
    from torchrelay.experiments.config.job import read_job

    choices = _choices(sweep.hydra)
    unnamed = [key for key, values in choices.items() if len(values) == 1] + ["shard.index", "output_dir"]
    add_to_every_job(sweep, f"hydra.job.config.override_dirname.exclude_keys=[{','.join(map(quoted, unnamed))}]")
    jobs = {}
    for number, overrides in enumerate(itertools.product(*choices.values())):
        with job_of_sweep(sweep, overrides, number) as config:
            if config.get("replot") is not None:
                raise ValueError("replot does not go with --multirun: give it a list, as in 'replot=[first,second]'")
            if (place := _place(config)) in jobs:
                schema.Shard(**config.shard).check()  # Checks the one key in which this job differs.
                continue
            local = "Slurm" not in sweep.hydra.launcher["_target_"]  # A login node need not have the GPU or the memory.
            job = read_job(config, Command(), place.folder, memory_is_here=local)
            if local:
                pick_device(job.keys.device, 0)
            jobs[place] = job.settings
    return jobs


def _pass_on_gpus(sweep: DictConfig) -> None:
    """Let the jobs of `submitit_local` see this command's GPUs. Unless it is asked for some, it hides them all."""
    launcher, name = sweep.hydra.launcher, "CUDA_VISIBLE_DEVICES"
    asked = launcher.get("gpus_per_node") is not None or name in sweep.hydra.job.env_set
    if launcher["_target_"].endswith("submitit_launcher.LocalLauncher") and not asked:
        visible = os.environ.get(name, ",".join(map(str, range(torch.cuda.device_count()))))
        add_to_every_job(sweep, f"+hydra.job.env_set.{name}={quoted(visible)}")


def _choices(context: DictConfig) -> dict[str, list[str]]:
    """The overrides of a sweep, one list of alternatives for each key."""
    listed = [f"{key}={value}" for key, value in (context.sweeper.get("params") or {}).items()]
    choices = {}
    for line in (*listed, *overrides_of(context, "task")):
        override = parse_override(line)
        if override.alternatives is None:
            raise ValueError(f"a sweep must list its values, got {line}")
        choices[override.key] = list(override.alternatives)
    return choices


def _place(config: DictConfig) -> _Place:
    """The user names a folder with `output_dir` or, if they are used to it, with Hydra's own key."""
    context: Any = HydraConfig.get()
    cwd, swept = Path(context.runtime.cwd), "num" in context.job
    name = _subfolder(context.job.override_dirname) if swept else ""
    if config.output_dir == "":
        raise ValueError("output_dir is empty: name a folder, or leave the key out to get a new one")
    if config.output_dir is not None:
        return _Place(cwd / Path(config.output_dir).expanduser(), name)
    hydra_dir = context.sweep.dir if swept else context.run.dir
    return _Place(None if hydra_dir in ("", ".") else cwd / hydra_dir, name)


def _subfolder(overrides: str) -> str:
    """The swept values, as in `backend=socp,seed=1`. A name that had to be altered ends in a hash of the original."""
    swept = re.sub(r"(^|,)\++", r"\1", overrides)
    name = re.sub(r"[^\w=,.\[\]-]", "_", swept)[:_LONGEST_NAME]
    return name if name == swept else f"{name}-{hashlib.sha256(swept.encode()).hexdigest()[:8]}"


@contextmanager
def _exit_on_error() -> Iterator[None]:
    """Carry an error past Hydra, which would add a line to a task's and turn a callback's into a warning."""
    try:
        yield
    except Exception as error:
        raise SystemExit(error) from error


def _report_time(folder: Path) -> int | None:
    path = folder / "results.csv"
    return path.stat().st_mtime_ns if path.is_file() else None
