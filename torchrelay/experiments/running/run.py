"""Solving the draws that a job's folder lacks, chunk by chunk, and reporting once it lacks none."""

import contextlib
import dataclasses
import heapq
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import torch

from torchrelay.experiments.config.curve import Curve
from torchrelay.experiments.config.job import Job
from torchrelay.experiments.errors import error_context, explain_full_disk, explain_lack_of_memory, say
from torchrelay.experiments.results.figure import save_figure
from torchrelay.experiments.results.settings import Point, spell_x
from torchrelay.experiments.results.store import Record, Store
from torchrelay.experiments.results.tables import export_designs, write_draws, write_means
from torchrelay.experiments.results.terminal import printable, progress_bar, show
from torchrelay.experiments.running.measure import describe_network, measure, measure_bounds
from torchrelay.solvers.base import is_built_in
from torchrelay.solvers.solve import solve
from torchrelay.utils.warnings import InvalidDrawWarning

# `run.json` trails the chunks by about this long, since updating it with each one would slow a long run.
_RECORD_SECONDS = 60
_BATCHED_DRAWS = {"cpu": 1024, "cuda": 16384, "mps": 16384}
_SLOW_DRAWS = 8


def run(job: Job, folder: Path, device: torch.device) -> None:
    """Solve what this shard lacks, and write the results once no shard lacks anything."""
    store = Store(folder, job.settings)
    shares = {point: job.keys.shard.share(job.curves[point.curve].realizations) for point in store.chunks}
    gpu = torch.cuda.device(device if device.type == "cuda" else -1)
    quiet = warnings.catch_warnings(action="ignore", category=InvalidDrawWarning)  # The report counts these draws.
    with explain_full_disk(folder), torch.no_grad(), gpu, quiet:
        store.prepare()
        for note in (f"output_dir={folder}", *job.notes):
            say(note)
        try:
            _solve_missing(job, store, shares, device)
        except BaseException:
            with contextlib.suppress(OSError, ValueError):  # The first error is the one to report.
                store.record_origins(shares)
            raise
        store.record_origins(shares)
        if job.keys.bound:
            _bound_missing(job, store, shares, device)
        with store.lock:
            _report_if_complete(job, store)


def _solve_missing(job: Job, store: Store, shares: Mapping[Point, range], device: torch.device) -> None:
    gaps = {point: store.chunks[point].missing(share) for point, share in shares.items()}
    total = sum(map(len, shares.values()))
    done = total - sum(len(gap) for own in gaps.values() for gap in own)
    if done:
        say(f"resuming: {done} of {total} designs are already there")
    store.record_origins(shares if store.record().solved_by else None)
    _warn_of_other_revisions([job.curves[point.curve] for point, own in gaps.items() if own], store.record())

    sizes = [_chunk_size(job, curve, device, curve.backend.batched) for curve in job.curves]
    timed, recorded = any(plot.needs_times for plot in job.plots), time.monotonic()
    warm: set[int] = set()
    with progress_bar(total=total, initial=done, unit="design") as progress:
        for count, (point, draws) in enumerate(_schedule(gaps, sizes)):
            curve = job.curves[point.curve]
            x, powers = curve.keys.x, curve.settings.points[point.powers]
            place = f"{powers.source_db:g} dB" if x is None else f"x={spell_x(x)}"
            progress.set_description(f"{printable(curve.keys.label)} at {place}", count == 0 or sys.stderr.isatty())
            with error_context(curve.keys.name), explain_lack_of_memory(len(draws)):
                set_up = point.curve in warm or _warm_up(curve, draws, device, timed)
                arrays, origin = measure(job, point, draws, device)
                store.write(point, draws, arrays | ({"draw_seconds": arrays["seconds"]} if set_up else {}), origin)
            warm.add(point.curve)
            if count == 0:
                job.save_config(store.folder)
            if time.monotonic() - recorded >= _RECORD_SECONDS:
                store.record_origins(shares)
                recorded = time.monotonic()
            progress.update(len(draws))


def _warm_up(curve: Curve, draws: range, device: torch.device, timed: bool) -> bool:
    """Do the solver's imports, compiling and other set-up on its first chunk, and return whether that was done.

    A built-in solver takes two iterations. A user's would take a whole draw, so it does only if times are plotted.
    """
    solver = curve.backend.solver
    built_in = is_built_in(solver)
    if not (built_in or timed):
        return False
    if built_in and dataclasses.is_dataclass(solver) and hasattr(solver, "max_iterations"):
        solver = dataclasses.replace(solver, max_iterations=min(solver.max_iterations, 2))
    draws = draws if getattr(solver, "compile", False) else draws[:1]  # Compiled code depends on the batch.
    _, network = curve.networks(draws, 0, device)
    return bool(solve(network, solver, **curve.backend.keywords(network)).mse.isfinite().any())


def _bound_missing(job: Job, store: Store, shares: Mapping[Point, range], device: torch.device) -> None:
    """Compute each lower bound once for all curves that share a network."""
    gaps = {at: store.bounds[at].missing(shares[at]) for at in {own: at for at, own in store.bounds.items()}.values()}
    total = sum(len(gap) for own in gaps.values() for gap in own)
    with progress_bar(desc="lower bound", total=total, unit="draw", disable=not total) as progress:
        for point, draws in _schedule(gaps, [_chunk_size(job, curve, device, True) for curve in job.curves]):
            store.write_bounds(point, draws, measure_bounds(job, point, draws, device))
            progress.update(len(draws))


def _report_if_complete(job: Job, store: Store) -> None:
    store.prepare()  # A shard with no work has not claimed the folder, and another job may have.
    needed = [*store.chunks.items(), *(store.bounds.items() if job.keys.bound else ())]
    if any(chunks.missing(range(job.curves[point.curve].realizations)) for point, chunks in needed):
        say(f"shard {job.keys.shard.index} is done; the shard that finishes last writes the results")
        return
    store.record_origins()
    job.save_config(store.folder)
    rows = write_draws(store, [curve.realizations for curve in job.curves], job.keys.bound)
    if job.keys.designs:
        networks = (describe_network(job, point) for point in store.chunks)
        export_designs(rows, networks, store.record().settings.labels, job.keys.designs, store.folder)
    save_figure(rows, job.plots, job.look, store.folder)
    write_means(rows, store.folder)  # Last, so that its presence shows that the rest is there.
    show(store.folder)


def _chunk_size(job: Job, curve: Curve, device: torch.device, batched: bool) -> int:
    """It never depends on timing, so that a command always forms the same batches."""
    if batched:
        return job.keys.chunk_size or min(_BATCHED_DRAWS[device.type], curve.draws_at_once)
    return job.keys.chunk_size or max(1, min(_SLOW_DRAWS, len(job.keys.shard.share(curve.realizations)) // _SLOW_DRAWS))


def _schedule(gaps: Mapping[Point, list[range]], sizes: Sequence[int]) -> Iterator[tuple[Point, range]]:
    """Yield the `gaps` in chunks of each curve's size.

    All curves advance together, so that the time left is estimated well and a solver that fails does so early.
    """

    def chunks(point: Point) -> Iterator[tuple[Point, range]]:
        size = sizes[point.curve]
        return ((point, gap[first : first + size]) for gap in gaps[point] for first in range(0, len(gap), size))

    return heapq.merge(*map(chunks, gaps), key=lambda chunk: (chunk[1].start, chunk[0]))


def _warn_of_other_revisions(unfinished: Sequence[Curve], record: Record) -> None:
    for label, revision in {curve.keys.label: curve.backend.revision for curve in unfinished}.items():
        if others := sorted({stretch.origin.revision for stretch in record.stretches(label)} - {revision}):
            warnings.warn(
                f"{label}: the stored draws are from revision {' and '.join(map(str, others))} of the solver, and "
                f"the new ones will be from revision {revision}; choose another output_dir to keep them apart",
                stacklevel=2,
            )
