"""Solving the draws that a job's folder lacks, and reporting once it lacks none."""

import contextlib
import sys
import time
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import torch
from tqdm import tqdm

from torchrelay.experiments.config.curve import Curve
from torchrelay.experiments.config.job import Job
from torchrelay.experiments.errors import about, say
from torchrelay.experiments.results.record import Point, Record
from torchrelay.experiments.results.store import Store
from torchrelay.experiments.results.terminal import show
from torchrelay.experiments.running.measure import measure
from torchrelay.experiments.running.schedule import default_chunk_size, in_turn

# `run.json` trails the chunks by about this long, since updating it with each one would slow a long run.
_RECORD_SECONDS = 60


def run(job: Job, folder: Path, device: torch.device) -> None:
    """Solve what this shard lacks, and write the results once no shard lacks anything."""
    store = Store(folder, job.settings)
    store.prepare()
    for note in (f"output_dir={folder}", *job.notes):
        say(note)

    shares = {point: job.keys.shard.share(job.curves[point.curve].realizations) for point in store.chunks}
    try:
        _solve_missing(job, store, shares, device)
    except BaseException:
        with contextlib.suppress(OSError, ValueError):  # The first error is the one to report.
            store.record_origins(shares)
        raise
    store.record_origins(shares)

    with store.lock:
        store.prepare()  # A shard with no work has not claimed the folder, and another job may have.
        if any(chunks.missing(range(job.curves[point.curve].realizations)) for point, chunks in store.chunks.items()):
            say(f"shard {job.keys.shard.index} is done; the shard that finishes last writes the results")
            return
        store.record_origins()
        job.save_config(folder)
        job.report.write(store)
        show(folder)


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
    interval, recorded = 0.1 if sys.stderr.isatty() else 2, time.monotonic()
    with tqdm(total=total, initial=done, unit="design", smoothing=0, miniters=1, mininterval=interval) as progress:
        for count, (point, draws) in enumerate(in_turn(gaps, sizes)):
            curve = job.curves[point.curve]
            powers = curve.points[point.powers]
            progress.set_description(f"{curve.label} at {powers.source_db:g} dB", count == 0 or sys.stderr.isatty())
            with about(f"curve {curve.label!r}"):
                chunk = measure(curve, powers, draws, device, bits=keys.ber, seed=keys.seed, designs=bool(keys.designs))
                store.write(point, draws, *chunk)
            if count == 0:
                job.save_config(store.folder)
            if time.monotonic() - recorded >= _RECORD_SECONDS:
                store.record_origins(shares)
                recorded = time.monotonic()
            progress.update(len(draws))


def _warn_of_other_revisions(curves: Sequence[Curve], unfinished: Collection[int], record: Record) -> None:
    for index in sorted(unfinished):
        label, revision = curves[index].label, curves[index].backend.revision
        if others := sorted({stretch.origin.revision for stretch in record.stretches(index)} - {revision}):
            warnings.warn(
                f"{label}: the stored draws are from revision {' and '.join(map(str, others))} of the solver, and "
                f"the new ones will be from revision {revision}; choose another output_dir to keep them apart",
                stacklevel=2,
            )
