"""The jobs that Hydra launches, and the folder that each one gets. Imports torch only once a job starts."""

import hashlib
import itertools
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from datetime import datetime
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf, open_dict, read_write

from torchrelay.experiments.errors import short_warnings
from torchrelay.experiments.expand import overrides_of
from torchrelay.experiments.store import Store, make_folder

_LONGEST_NAME = 100


def quoted(text: str) -> str:
    """`text` as the value of an override."""
    return QuotedString(text, Quote.single).with_quotes()


def run_job(config: DictConfig) -> None:
    """Hydra's task: do this job's share of a run, and report if that completes it."""
    from torchrelay.experiments.job import Job, pick_device
    from torchrelay.experiments.sweep import run

    context: Any = HydraConfig.get()
    swept = "num" in context.job
    with short_warnings(), nullcontext() if swept else _stopping():
        job = Job.from_config(config, context)
        device = pick_device(job.config.device, context.job.num if swept else job.config.shard.index)
        folder = _given_folder(config, context)
        if folder is None and job.config.shard.count > 1:
            raise ValueError("shards that are started one by one need an output_dir to share")
        folder = folder or _new_folder(Path(context.runtime.cwd, "runs"))
        run(job, folder / _subfolder(context) if swept else folder, device)


@contextmanager
def _stopping() -> Iterator[None]:
    """Carry an error past Hydra, which would add a line to a task's and turn a callback's into a warning."""
    try:
        yield
    except Exception as error:
        raise SystemExit(error) from error


class Sweep(Callback):
    """Checks every job of a `--multirun` before the first is launched, and tells them where to write."""

    def __init__(self) -> None:
        self._reported: dict[Path, int | None] = {}

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with _stopping(), warnings.catch_warnings(action="ignore"):  # The jobs themselves will warn.
            self._prepare(config)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        from torchrelay.experiments.report import show

        # submitit keeps what its jobs print in log files.
        if "submitit" in config.hydra.launcher._target_:
            for folder, before in self._reported.items():
                if _report_time(folder) != before:
                    show(folder)

    def _prepare(self, config: DictConfig) -> None:
        from torchrelay.experiments.job import Job, pick_device

        context = config.hydra
        choices = _choices(context)
        # Jobs are composed anew from the overrides, so that is the way to reach them.
        unnamed = [key for key, values in choices.items() if len(values) == 1] + ["shard.index", "output_dir"]
        context.overrides.hydra.append(
            f"hydra.job.config.override_dirname.exclude_keys=[{','.join(map(quoted, unnamed))}]"
        )
        jobs: dict[tuple[Path | None, str], Job] = {}
        for number, overrides in enumerate(itertools.product(*choices.values())):
            with _job_config(config, overrides, number) as (job_config, job_context):
                place = _given_folder(job_config, job_context), _subfolder(job_context)
                if place in jobs:
                    jobs[place].check_shard(job_config.shard.index)
                    continue
                jobs[place] = Job.from_config(job_config, job_context)
                if "Slurm" not in context.launcher._target_:  # A login node need not have the GPU.
                    pick_device(job_config.device, 0)

        base = next(iter(jobs))[0]
        if base is None:
            base = _new_folder(Path(context.runtime.cwd, "runs"))
            context.overrides.task.append(f"output_dir={quoted(str(base))}")
        for (folder, name), job in jobs.items():
            path = (folder or base) / name
            Store(path, job.settings).prepare()
            self._reported[path] = _report_time(path)
        if not context.sweep.dir:
            context.sweep.dir = str(_new_folder(base / "launches"))
            context.overrides.hydra.append(f"hydra.sweep.dir={quoted(context.sweep.dir)}")


def _report_time(folder: Path) -> int | None:
    path = folder / "results.csv"
    return path.stat().st_mtime_ns if path.is_file() else None


def _choices(context: DictConfig) -> dict[str, list[str]]:
    """The overrides of a sweep, one list of alternatives for each key."""
    listed = [f"{key}={value}" for key, value in (context.sweeper.get("params") or {}).items()]
    choices = {}
    for override in OverridesParser.create().parse_overrides([*listed, *overrides_of(context, "task")]):
        if override.is_sweep_override() and not override.is_discrete_sweep():
            raise ValueError(f"a sweep must list its values, got {override.input_line}")
        values = override.sweep_string_iterator() if override.is_sweep_override() else None
        lines = [f"{override.get_key_element()}={value}" for value in values] if values else [override.input_line]
        choices[override.key_or_group] = list(map(str, lines))
    return choices


@contextmanager
def _job_config(sweep: DictConfig, overrides: tuple[str, ...], number: int) -> Iterator[tuple[DictConfig, Any]]:
    """Compose one job's config as a launcher will, `${hydra:...}` and `${now:...}` included."""
    context = sweep.hydra
    config = hydra.compose(
        context.job.config_name, [*overrides_of(context, "hydra"), *overrides], return_hydra_config=True
    )
    config.hydra.job.num = number
    current = HydraConfig.instance().cfg
    HydraConfig.instance().set_config(config)
    task = OmegaConf.create(config)
    with read_write(task), open_dict(task):
        del task["hydra"]
    OmegaConf.copy_cache(sweep, task)
    try:
        yield task, HydraConfig.get()
        OmegaConf.copy_cache(task, sweep)
    finally:
        HydraConfig.instance().cfg = current


def _given_folder(config: DictConfig, context: Any) -> Path | None:
    if config.output_dir == "":
        raise ValueError("output_dir is empty: name a folder, or leave the key out to get a new one")
    if config.output_dir is not None:
        return Path(context.runtime.cwd, Path(config.output_dir).expanduser())
    # Hydra's own keys for a folder, for those who are used to them.
    folder = context.sweep.dir if "num" in context.job else context.run.dir
    return None if folder in ("", ".") else Path(context.runtime.cwd, folder)


def _new_folder(parent: Path) -> Path:
    """Create a folder, named by the time, that no other process has."""
    make_folder(parent)
    stamp = datetime.now().strftime("%Y-%m-%d_%H-%M-%S")
    for attempt in itertools.count(1):
        folder = parent / (stamp if attempt == 1 else f"{stamp}_{attempt}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def _subfolder(context: Any) -> str:
    """The swept values, as in `backend=socp,seed=1`. A name that had to be altered ends in a hash of the original."""
    swept = re.sub(r"(^|,)\++", r"\1", context.job.override_dirname)
    name = re.sub(r"[^\w=,.\[\]-]", "_", swept)[:_LONGEST_NAME]
    return name if name == swept else f"{name}-{hashlib.sha256(swept.encode()).hexdigest()[:8]}"
