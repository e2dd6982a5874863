"""A run folder, as `docs/reference/run-folder.md` describes it. Any number of processes may write to one."""

import errno
import platform
import sys
import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import replace
from importlib import metadata
from pathlib import Path

from filelock import FileLock

import torchrelay
from torchrelay.experiments.results.chunks import Arrays, Chunks, chunks_of
from torchrelay.experiments.results.extending import extended
from torchrelay.experiments.results.origins import Origin, spliced
from torchrelay.experiments.results.record import Record, read_record
from torchrelay.experiments.results.settings import Point, Powers, Settings

_PACKAGES = ("torch", "numpy", "scipy", "cvxpy", "cvxpylayers", "diffcp", "scs", "hydra-core")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise OSError(f"the disk or quota of {folder} is full: free some space") from None
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"cannot write to the folder {folder} ({reason}): choose another output_dir") from None


class Store:
    """One job's view of a folder. The folder becomes the job's with its first chunk, so a false start blocks nothing.

    Attributes:
        chunks: The stored draws of each of the job's points. Add to them through `write`.
        bounds: Their lower bounds, which points with the same network share. Add to them through `write_bounds`.
        places: The number that the folder has for each. It differs from the job's once rows have been added.
        lock: Held while `run.json` or the reports are written. It may be taken again by its holder.
    """

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.folder, self.settings = folder, settings
        self.places = self._places(self.record())
        self.chunks = {point: chunks_of(folder, place) for point, place in self.places.items()}
        shared: dict[tuple[str, Powers], Chunks] = {}
        self.bounds = {}
        for point, place in sorted(self.places.items(), key=lambda item: item[1]):
            curve = settings.curves[point.curve]
            network = curve.network, curve.points[point.powers]
            self.bounds[point] = shared.setdefault(network, chunks_of(folder, place, "bound"))
        self.lock = FileLock(folder / ".lock")
        self._claimed = False

    def prepare(self) -> None:
        """Create the folder, or refuse it if it cannot be written to or holds something else."""
        record = self._unmoved_record()
        make_folder(self.folder)
        earlier = ", ".join(sorted({entry["torchrelay"] for entry in record.versions} - {torchrelay.__version__}))
        if earlier:
            warnings.warn(
                f"{self.folder} holds draws from torchrelay {earlier}, whose solvers may differ", stacklevel=2
            )

    def record(self) -> Record:
        """The content of `run.json`, stored or new, once it is certain that the folder is this job's or free."""
        record = read_record(self.folder) or Record(self.folder, self.settings)
        record.check_job(self.settings)
        return record

    def write(self, point: Point, draws: range, arrays: Arrays, origin: Origin) -> None:
        self._claim()
        self.chunks[point].write(draws, arrays, origin)

    def write_bounds(self, point: Point, draws: range, arrays: Arrays) -> None:
        self._claim()
        self.bounds[point].write(draws, arrays, Origin())

    def record_origins(self, spans: Mapping[Point, range] | None = None) -> None:
        """Bring `run.json` up to date with the chunks: for the draws in `spans`, or for all."""
        spans = spans or dict.fromkeys(self.chunks, range(sys.maxsize))
        for point, span in spans.items():
            self.chunks[point].origins(span)  # Opens the chunks now, so that the lock is held briefly.
        with self.lock:
            record = self._unmoved_record()
            solved_by = dict(record.solved_by)
            for point, span in spans.items():
                place = self.places[point]
                solved_by[place] = spliced(solved_by.get(place, ()), span, self.chunks[point].origins(span))
            solved_by = {point: stretches for point, stretches in solved_by.items() if stretches}
            if any(point.curve >= len(record.settings.curves) for point in solved_by):  # Chunks were copied in.
                record = replace(record, settings=extended(record.settings, self.settings))
            if solved_by != record.solved_by:
                replace(record, solved_by=solved_by).save()

    def _claim(self) -> None:
        if self._claimed:
            return
        with self.lock:
            record, versions = self._unmoved_record(), _versions()
            all_versions = record.versions if versions in record.versions else (*record.versions, versions)
            claimed = replace(record, settings=extended(record.settings, self.settings), versions=all_versions)
            if claimed != record:
                claimed.save()
        self._claimed = True

    def _places(self, record: Record) -> dict[Point, Point]:
        stored = extended(record.settings, self.settings).places
        return {point: stored[name] for name, point in self.settings.places.items()}

    def _unmoved_record(self) -> Record:
        record = self.record()
        if self._places(record) != self.places:
            raise ValueError(f"another command has just added to {self.folder}: run this one again")
        return record


def _versions() -> dict[str, str]:
    versions = {"torchrelay": torchrelay.__version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _PACKAGES}
