"""A run folder, as `docs/run-folder.md` describes it. Any number of processes may write to one."""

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
from torchrelay.experiments.results.chunks import Arrays, Chunks
from torchrelay.experiments.results.origins import Origin, spliced
from torchrelay.experiments.results.record import Point, Record, read_record
from torchrelay.experiments.results.settings import Settings

_PACKAGES = ("torch", "numpy", "scipy", "cvxpy", "cvxpylayers", "diffcp", "scs", "hydra-core")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"cannot write to the folder {folder} ({reason}): choose another output_dir") from None


class Store:
    """One job's view of a folder. The folder becomes the job's with its first chunk, so a false start blocks nothing.

    Attributes:
        chunks: The stored draws of each point. Add to them through `write`.
        lock: Held while `run.json` or the reports are written. It may be taken again by its holder.
    """

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.folder, self.settings = folder, settings
        self.chunks = {
            Point(c, p): Chunks(folder / "chunks" / f"curve{c}-point{p}")
            for c, curve in enumerate(settings.curves)
            for p in range(len(curve.points))
        }
        self.lock = FileLock(folder / ".lock")
        self._claimed = False

    def prepare(self) -> None:
        """Create the folder, or refuse it if it cannot be written to or holds something else."""
        record = self.record()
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

    def record_origins(self, spans: Mapping[Point, range] | None = None) -> None:
        """Bring `run.json` up to date with the chunks: for the draws in `spans`, or for all."""
        spans = spans or dict.fromkeys(self.chunks, range(sys.maxsize))
        for point, span in spans.items():
            self.chunks[point].origins(span)  # Opens the chunks now, so that the lock is held briefly.
        with self.lock:
            record = self.record()
            solved_by = dict(record.solved_by)
            for point, span in spans.items():
                solved_by[point] = spliced(solved_by.get(point, ()), span, self.chunks[point].origins(span))
            solved_by = {point: stretches for point, stretches in solved_by.items() if stretches}
            if solved_by != record.solved_by:
                replace(record, solved_by=solved_by).save()

    def _claim(self) -> None:
        if self._claimed:
            return
        with self.lock:
            record, versions = self.record(), _versions()
            all_versions = record.versions if versions in record.versions else (*record.versions, versions)
            claimed = replace(record, settings=record.settings.completed_by(self.settings), versions=all_versions)
            if claimed != record:
                claimed.save()
        self._claimed = True


def _versions() -> dict[str, str]:
    versions = {"torchrelay": torchrelay.__version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _PACKAGES}
