"""Solving the draws that a job's folder lacks, and reporting once it lacks none."""

import contextlib
import re
import sys
import time
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import torch

from torchrelay.experiments.config.curve import Curve
from torchrelay.experiments.config.job import Job
from torchrelay.experiments.errors import about, naming_a_full_disk, say
from torchrelay.experiments.results.progress import progress_bar
from torchrelay.experiments.results.record import Record
from torchrelay.experiments.results.settings import Point, first_number
from torchrelay.experiments.results.store import Store
from torchrelay.experiments.results.terminal import show
from torchrelay.experiments.running.bounds import bound_missing
from torchrelay.experiments.running.describe import describe
from torchrelay.experiments.running.measure import measure
from torchrelay.experiments.running.schedule import default_chunk_size, in_turn
from torchrelay.experiments.running.warm_up import warm_up

# `run.json` trails the chunks by about this long, since updating it with each one would slow a long run.
_RECORD_SECONDS = 60
# Torch has no error class for this on a CPU.
_NO_MEMORY = "out of memory|allocate memory|not enough memory|bad_alloc"


def run(job: Job, folder: Path, device: torch.device) -> None:
    """Solve what this shard lacks, and write the results once no shard lacks anything."""
    store = Store(folder, job.settings)
    with naming_a_full_disk(folder):
        store.prepare()
        for note in (f"output_dir={folder}", *job.notes):
            say(note)
        _do_share(job, store, device)
        if job.keys.bound:
            bound_missing(job, store, device)
        _report_if_complete(job, store)


def _do_share(job: Job, store: Store, device: torch.device) -> None:
    shares = {point: job.keys.shard.share(job.curves[point.curve].realizations) for point in store.chunks}
    try:
        _solve_missing(job, store, shares, device)
    except BaseException:
        with contextlib.suppress(OSError, ValueError):  # The first error is the one to report.
            store.record_origins(shares)
        raise
    store.record_origins(shares)


def _report_if_complete(job: Job, store: Store) -> None:
    with store.lock:
        store.prepare()  # A shard with no work has not claimed the folder, and another job may have.
        needed = [*store.chunks.items(), *(store.bounds.items() if job.keys.bound else ())]
        if any(chunks.missing(range(job.curves[point.curve].realizations)) for point, chunks in needed):
            say(f"shard {job.keys.shard.index} is done; the shard that finishes last writes the results")
            return
        store.record_origins()
        job.save_config(store.folder)
        job.report.write(store, lambda at: describe(job.curves[at.curve], job.curves[at.curve].points[at.powers]))
        show(store.folder)


def _solve_missing(job: Job, store: Store, shares: Mapping[Point, range], device: torch.device) -> None:
    keys = job.keys
    gaps = {point: store.chunks[point].missing(share) for point, share in shares.items()}
    total = sum(map(len, shares.values()))
    done = total - sum(len(gap) for own in gaps.values() for gap in own)
    if done:
        say(f"resuming: {done} of {total} designs are already there")
    store.record_origins(shares if store.record().solved_by else None)
    _warn_of_other_revisions(job.curves, {point.curve for point, own in gaps.items() if own}, store.record())

    sizes = [keys.chunk_size or default_chunk_size(curve, keys.shard, device) for curve in job.curves]
    timed, recorded = any(plot.name == "seconds" for plot in job.report.plots), time.monotonic()
    warm: set[int] = set()
    with progress_bar(total=total, initial=done, unit="design") as progress:
        for count, (point, draws) in enumerate(in_turn(gaps, sizes)):
            curve = job.curves[point.curve]
            powers = curve.points[point.powers]
            place = f"{powers.source_db:g} dB" if curve.x is None else f"x={first_number(curve.x):g}"
            progress.set_description(f"{curve.label} at {place}", count == 0 or sys.stderr.isatty())
            with about(curve.name), _naming_a_lack_of_memory(len(draws)):
                set_up = point.curve in warm or warm_up(curve, draws, device, timed)
                arrays, origin = measure(
                    curve, powers, draws, device, bits=keys.ber, seed=keys.seed, designs=bool(keys.designs)
                )
                store.write(point, draws, arrays | ({"draw_seconds": arrays["seconds"]} if set_up else {}), origin)
            warm.add(point.curve)
            if count == 0:
                job.save_config(store.folder)
            if time.monotonic() - recorded >= _RECORD_SECONDS:
                store.record_origins(shares)
                recorded = time.monotonic()
            progress.update(len(draws))


@contextlib.contextmanager
def _naming_a_lack_of_memory(draws: int) -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search(_NO_MEMORY, str(error)):
            raise
        remedy = f"set chunk_size below {draws:,}" if draws > 1 else "take fewer pairs or antennas"
        raise ValueError(f"out of memory: {remedy}. Finished chunks are kept") from error


def _warn_of_other_revisions(curves: Sequence[Curve], unfinished: Collection[int], record: Record) -> None:
    for label, revision in {curves[i].label: curves[i].backend.revision for i in sorted(unfinished)}.items():
        if others := sorted({stretch.origin.revision for stretch in record.stretches(label)} - {revision}):
            warnings.warn(
                f"{label}: the stored draws are from revision {' and '.join(map(str, others))} of the solver, and "
                f"the new ones will be from revision {revision}; choose another output_dir to keep them apart",
                stacklevel=2,
            )
