"""A run folder and its `run.json`, as in `docs/reference/run-folder.md`. Any number of processes may write to one."""

import contextlib
import itertools
import json
import platform
import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import FileLock

import torchrelay
from torchrelay.experiments.errors import DISK_FULL
from torchrelay.experiments.results.chunks import Arrays, Chunks, Origin, Stretch, chunks_of, splice
from torchrelay.experiments.results.settings import Point, Powers, Settings, Values, extend, find_difference, without
from torchrelay.utils.atomic import atomically

FORMAT = 1
_OUTPUTS = ("config.yaml", "results.csv", "realizations.csv", "plot.png", "plot.pdf", "chunks", "designs")
_PACKAGES = ("torch", "numpy", "scipy", "cvxpy", "cvxpylayers", "diffcp", "scs", "hydra-core")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        if error.errno in DISK_FULL:
            raise OSError(f"the disk or quota of {folder} is full: free some space") from None
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"cannot write to the folder {folder} ({reason}): choose another output_dir") from None


def new_folder(parent: Path) -> Path:
    """Create a folder, named by the time, that no other process has."""
    make_folder(parent)
    stamp = datetime.now().strftime("%Y-%m-%d_%H-%M-%S")
    for attempt in itertools.count(1):
        with contextlib.suppress(FileExistsError):
            (folder := parent / (stamp if attempt == 1 else f"{stamp}_{attempt}")).mkdir()
            break
    return folder


@dataclass(frozen=True)
class Record:
    """The content of a folder's `run.json`. `unknown` keeps the fields that a later release has added."""

    folder: Path
    settings: Settings
    versions: tuple[Mapping[str, str], ...] = ()
    solved_by: Mapping[Point, Sequence[Stretch]] = field(default_factory=dict)
    unknown: Values = field(default_factory=dict)

    def check_job(self, settings: Settings) -> None:
        """Refuse a job that would change the folder's settings, or leave stored rows out of its results."""
        if found := find_difference(self.settings, settings, lambda point: chunks_of(self.folder, point).exist()):
            raise ValueError(f"{self.folder} holds another job: {found}. Choose another output_dir")

    def stretches(self, label: str) -> list[Stretch]:
        """Those of one curve, at all its x values and powers."""
        curves = self.settings.curves
        return [part for point, own in self.solved_by.items() if curves[point.curve].label == label for part in own]

    def save(self) -> None:
        content = {
            "format": FORMAT,
            "settings": self.settings.to_json(),
            "versions": self.versions,
            "solved_by": _entries(self.solved_by, [curve.label for curve in self.settings.curves]),
            **self.unknown,
        }
        with atomically(self.folder / "run.json") as path:
            path.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def read_record(folder: Path) -> Record | None:
    """Return the folder's record, or None if the folder is free. Refuse one that holds anything else."""
    path = folder / "run.json"
    # In this order, since another shard may be writing `run.json` and then its first chunk.
    taken = [name for name in _OUTPUTS if (folder / name).exists()]
    if not path.exists():
        if taken:
            raise ValueError(f"{folder} holds {taken[0]} but no run.json: choose another output_dir")
        return None
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if content["format"] == FORMAT:
            settings = Settings.from_json(content["settings"])
            solved_by = _stretches(content.get("solved_by", []), [curve.label for curve in settings.curves])
            unknown = without(content, "format", "settings", "versions", "solved_by")
            return Record(folder, settings, tuple(content["versions"]), solved_by, unknown)
    except (ValueError, LookupError, TypeError, AttributeError):
        raise ValueError(f"{path} is damaged or not torchrelay's: choose another output_dir") from None
    raise ValueError(f"{path} has format {content['format']}, and this torchrelay reads {FORMAT}: upgrade it")


def _entries(solved_by: Mapping[Point, Sequence[Stretch]], labels: list[str]) -> list[dict[str, Any]]:
    """One entry for each curve and origin, and more only where the curve's points differ in their draws.

    Where a label stands more than once in the settings, `index` tells the later ones from the first.
    """
    points = defaultdict(list)
    for point, stretches in sorted(solved_by.items()):
        for origin in dict.fromkeys(stretch.origin for stretch in stretches):
            draws = tuple((own.draws.start, own.draws.stop) for own in stretches if own.origin == origin)
            points[point.curve, origin, draws].append(point.powers)
    return [
        {"curve": labels[curve]}
        | ({} if labels.index(labels[curve]) == curve else {"index": curve})
        | {**origin.facts(), "points": indices, "draws": draws}
        for (curve, origin, draws), indices in points.items()
    ]


def _stretches(entries: list[dict[str, Any]], labels: list[str]) -> dict[Point, list[Stretch]]:
    solved_by: dict[Point, list[Stretch]] = defaultdict(list)
    for entry in entries:
        origin = Origin(**{name: entry[name] for name in Origin._fields if name in entry})
        own = [Stretch(range(first, stop), origin) for first, stop in entry["draws"]]
        curve = entry.get("index", labels.index(entry["curve"]))
        if labels[curve] != entry["curve"]:
            raise ValueError
        for index in entry["points"]:
            solved_by[Point(curve, index)] += own
    return {point: sorted(own, key=lambda stretch: stretch.draws.start) for point, own in solved_by.items()}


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
                solved_by[place] = splice(solved_by.get(place, ()), span, self.chunks[point].origins(span))
            solved_by = {point: stretches for point, stretches in solved_by.items() if stretches}
            if any(point.curve >= len(record.settings.curves) for point in solved_by):  # Chunks were copied in.
                record = replace(record, settings=extend(record.settings, self.settings))
            if solved_by != record.solved_by:
                replace(record, solved_by=solved_by).save()

    def _claim(self) -> None:
        if self._claimed:
            return
        with self.lock:
            record, versions = self._unmoved_record(), _versions()
            all_versions = record.versions if versions in record.versions else (*record.versions, versions)
            claimed = replace(record, settings=extend(record.settings, self.settings), versions=all_versions)
            if claimed != record:
                claimed.save()
        self._claimed = True

    def _places(self, record: Record) -> dict[Point, Point]:
        stored = extend(record.settings, self.settings).places
        return {point: stored[name] for name, point in self.settings.places.items()}

    def _unmoved_record(self) -> Record:
        record = self.record()
        if self._places(record) != self.places:
            raise ValueError(f"another command has just added to {self.folder}: run this one again")
        return record


def _versions() -> dict[str, str]:
    versions = {"torchrelay": torchrelay.__version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _PACKAGES}
