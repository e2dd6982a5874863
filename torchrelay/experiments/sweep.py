"""Doing a job's missing work, chunk by chunk."""

import heapq
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import torch
from omegaconf import OmegaConf
from tqdm import tqdm

from torchrelay.experiments.curve import Curve, Powers
from torchrelay.experiments.errors import about, say
from torchrelay.experiments.job import Job
from torchrelay.experiments.report import show, write_results
from torchrelay.experiments.schema import Config
from torchrelay.experiments.store import Arrays, Point, Store
from torchrelay.scoring.ber import ber
from torchrelay.scoring.mismatch import rescored
from torchrelay.solvers.gradient.solver import ProjectedGradient
from torchrelay.solvers.naive import Naive
from torchrelay.solvers.solve import solve
from torchrelay.utils.atomic import atomically

# The default chunk. Sizes never depend on timing, so that a command always forms the same batches.
_BATCHED_DRAWS = {"cpu": 1024, "cuda": 16384}
_SLOW_DRAWS = 8


def run(job: Job, folder: Path, device: torch.device) -> None:
    """Solve what this shard lacks, and write the results once no shard lacks anything."""
    store = Store(folder, job.settings)
    store.prepare()
    say(f"output_dir={folder}")
    for note in dict.fromkeys(_file_note(curve, job.config) for curve in job.curves if curve.source.available):
        say(note)

    points = [(c, p) for c, curve in enumerate(job.curves) for p in range(len(curve.points))]
    shares = {point: _share(job.curves[point[0]], job.config) for point in points}
    gaps = {point: store.missing(point, share) for point, share in shares.items()}
    total = sum(map(len, shares.values()))
    done = total - sum(len(gap) for point in points for gap in gaps[point])
    if done:
        say(f"resuming: {done} of {total} designs are already there")

    # All curves advance together, so that the time left is estimated well and a solver that fails does so early.
    queues = [_chunks(point, gaps[point], _chunk_size(job.curves[point[0]], job.config, device)) for point in points]
    interval = 0.1 if sys.stderr.isatty() else 2
    with tqdm(total=total, initial=done, unit="design", smoothing=0, miniters=1, mininterval=interval) as progress:
        for count, (_, point, draws) in enumerate(heapq.merge(*queues)):
            curve = job.curves[point[0]]
            powers = curve.points[point[1]]
            progress.set_description(f"{curve.label} at {powers[0]:g} dB", refresh=count == 0 or sys.stderr.isatty())
            with about(f"curve {curve.label!r}"):
                store.write(point, draws, _measure(curve, powers, draws, job.config, device))
            if count == 0:
                _write_config(job, folder)
            progress.update(len(draws))

    with store.lock():
        store.prepare()  # A shard with no work has not claimed the folder, and another job may have.
        if any(store.missing(point, range(job.curves[point[0]].realizations)) for point in points):
            say(f"shard {job.config.shard.index} is done; the shard that finishes last writes the results")
            return
        _write_config(job, folder)
        write_results(job, store)
        show(folder)


def _file_note(curve: Curve, config: Config) -> str:
    sizes = ", ".join(f"{key}={value}" for key, value in curve.source.sizes.items())
    used = f"the first {curve.realizations} of its {curve.source.available} draws"
    if curve.realizations == curve.source.available:
        fewer = f", fewer than realizations={config.realizations}" if curve.realizations < config.realizations else ""
        used = f"all of its {curve.realizations} draws{fewer}"
    return f"{curve.source.settings['path']} has {sizes}; using {used}"


def _share(curve: Curve, config: Config) -> range:
    index, count = config.shard.index, config.shard.count
    return range(curve.realizations * index // count, curve.realizations * (index + 1) // count)


def _chunk_size(curve: Curve, config: Config, device: torch.device) -> int:
    if config.chunk_size is not None:
        return config.chunk_size
    if isinstance(curve.solver, ProjectedGradient | Naive):
        return min(_BATCHED_DRAWS[device.type], curve.draws_at_once)
    return max(1, min(_SLOW_DRAWS, len(_share(curve, config)) // _SLOW_DRAWS))


def _chunks(point: Point, gaps: list[range], size: int) -> Iterator[tuple[int, Point, range]]:
    for gap in gaps:
        for first in range(gap.start, gap.stop, size):
            yield first, point, range(first, min(first + size, gap.stop))


def _write_config(job: Job, folder: Path) -> None:
    with atomically(folder / "config.yaml") as path:
        path.write_text(OmegaConf.to_yaml(job.resolved | {"output_dir": str(folder)}), encoding="utf-8")


@torch.no_grad()
def _measure(curve: Curve, powers: Powers, draws: range, config: Config, device: torch.device) -> Arrays:
    """Design and score `draws`, and return what their chunk holds."""
    H, G = curve.source.true(draws)
    network = curve.network(H, G, powers, device)
    estimated = curve.source.estimated(H, G, draws)
    believed = network if estimated is None else curve.network(*estimated, powers, device)
    with warnings.catch_warnings(), torch.cuda.device(device if device.type == "cuda" else -1):
        warnings.filterwarnings("ignore", ".* draws hold NaN or infinity")  # The report counts them.
        start = time.perf_counter()
        solution = solve(believed, curve.solver, **curve.keywords)
        status = solution.status.cpu()  # Waits for a GPU.
        seconds = time.perf_counter() - start
        if estimated is not None:
            solution = rescored(network, solution)
        counts = (
            ber(network, solution, **asdict(config.ber), seed=config.seed, first=draws.start)
            if config.ber.symbols
            else None
        )

    streams = solution.mse.new_tensor(network.topology.streams)
    values = {
        "status": status,
        "iterations": solution.iterations,
        "seconds": torch.full((len(draws),), seconds / len(draws), dtype=torch.float64),
        "nmse": solution.nmse,
    }
    if solution.predicted_mse is not None:
        values["predicted_nmse"] = solution.predicted_mse / streams
    if counts is not None:
        values |= {"bit_errors": counts.errors, "bits": counts.bits}
    if config.designs:
        values |= {"H": network.H, "G": network.G, "B": solution.B, "F": solution.F, "W": solution.W}
    return {name: x.numpy(force=True) for name, x in values.items()}
