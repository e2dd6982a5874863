"""The run folder, as `docs/run-folder.md` describes it. Any number of processes may write to one. Imports no torch."""

import json
import platform
import re
import tempfile
import warnings
import zipfile
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

import torchrelay
from torchrelay.utils.atomic import atomically

FORMAT = 1
_OUTPUTS = ("config.yaml", "results.csv", "realizations.csv", "plot.png", "plot.pdf", "chunks", "designs")
_PACKAGES = ("torch", "numpy", "scipy", "cvxpy", "cvxpylayers", "diffcp", "scs", "hydra-core")

Arrays = dict[str, np.ndarray]
Point = tuple[int, int]
"""The index of a curve, and of a pair of powers within it."""


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"cannot write to the folder {folder} ({reason}): choose another output_dir") from None


class Store:
    """One job's chunks. The folder becomes the job's with its first chunk, so a false start does not block it."""

    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self.folder = folder
        self._settings = json.loads(json.dumps(settings))
        self._claimed = False

    def prepare(self) -> None:
        """Create the folder, or refuse it if it cannot be written to or holds something else."""
        record = self._record()
        make_folder(self.folder)
        earlier = {entry["torchrelay"] for entry in record["versions"]} - {torchrelay.__version__}
        if earlier:
            message = (
                f"{self.folder} holds draws from torchrelay {', '.join(sorted(earlier))}, whose solvers may differ"
            )
            warnings.warn(message, stacklevel=2)

    def lock(self) -> FileLock:
        return FileLock(self.folder / ".lock")

    def missing(self, point: Point, draws: range) -> list[range]:
        """The stretches of `draws` that no chunk holds."""
        gaps, position = [], draws.start
        for chunk, _ in self._chunks(point):
            gaps.append(range(position, min(chunk.start, draws.stop)))
            position = max(position, chunk.stop)
        return [gap for gap in (*gaps, range(position, draws.stop)) if gap]

    def write(self, point: Point, draws: range, arrays: Arrays) -> None:
        self._claim()
        folder = self._point_folder(point)
        folder.mkdir(parents=True, exist_ok=True)
        with atomically(folder / f"{draws.start:09d}-{draws.stop:09d}.npz") as path:
            np.savez(path, **arrays)  # type: ignore[arg-type]

    def read(self, point: Point, draws: range, names: tuple[str, ...]) -> Arrays:
        """The named arrays, where stored, of `draws`. Where chunks overlap, the one that starts first counts."""
        parts, position = [], draws.start
        for chunk, path in self._chunks(point):
            stop = min(chunk.stop, draws.stop)
            if chunk.start <= position < stop:
                arrays = _load(path, names, len(chunk))
                parts.append({name: x[position - chunk.start : stop - chunk.start] for name, x in arrays.items()})
                position = stop
        if position < draws.stop:
            raise OSError(f"draw {position} has gone from {self._point_folder(point)}: run the same command again")
        # A solver gives no prediction for a chunk of nothing but invalid draws.
        present = {name: x for part in parts for name, x in part.items()}
        return {name: np.concatenate([_or_nan(part, name, like) for part in parts]) for name, like in present.items()}

    def _point_folder(self, point: Point) -> Path:
        return self.folder / "chunks" / f"curve{point[0]}-point{point[1]}"

    def _chunks(self, point: Point) -> list[tuple[range, Path]]:
        found = [(re.fullmatch(r"(\d+)-(\d+)", path.stem), path) for path in self._point_folder(point).glob("*.npz")]
        chunks = [(range(int(match[1]), int(match[2])), path) for match, path in found if match]
        return sorted(chunks, key=lambda chunk: (chunk[0].start, chunk[0].stop))

    def _claim(self) -> None:
        if self._claimed:
            return
        with self.lock():
            record = self._record()
            if (versions := _versions()) not in record["versions"]:
                record["versions"].append(versions)
                with atomically(self.folder / "run.json") as path:
                    path.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
        self._claimed = True

    def _record(self) -> dict[str, Any]:
        """The content of `run.json`, stored or new, once it is certain that the folder is this job's or free."""
        path = self.folder / "run.json"
        # In this order, since another shard may be writing `run.json` and then its first chunk.
        taken = [name for name in _OUTPUTS if (self.folder / name).exists()]
        if not path.exists():
            if taken:
                raise ValueError(f"{self.folder} holds {taken[0]} but no run.json: choose another output_dir")
            return {"format": FORMAT, "settings": self._settings, "versions": []}
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            known = record["format"] == FORMAT
            difference = _difference(record["settings"], self._settings) if known else None
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is damaged or not torchrelay's: choose another output_dir") from None
        if not known:
            raise ValueError(f"{path} has format {record['format']}, and this torchrelay reads {FORMAT}: upgrade it")
        if difference:
            raise ValueError(f"{self.folder} holds another job: {difference}. Choose another output_dir")
        return record


def _load(path: Path, names: tuple[str, ...], count: int) -> Arrays:
    try:
        with path.open("rb") as file, np.load(file) as stored:
            if len(stored["status"]) != count:
                raise ValueError
            return {name: stored[name] for name in names if name in stored}
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise OSError(f"{path} is damaged: delete it and run the same command again") from None


def _or_nan(part: Arrays, name: str, like: np.ndarray) -> np.ndarray:
    return part[name] if name in part else np.full((len(part["status"]), *like.shape[1:]), np.nan)


def _versions() -> dict[str, str]:
    versions = {"torchrelay": torchrelay.__version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _PACKAGES}


def _difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """Name the first setting that differs."""
    there, here = ([curve["label"] for curve in settings["curves"]] for settings in (stored, wanted))
    if there != here:
        return f"its curves (set by backend, curves or experiment) are {there}, not {here}"
    parts = [("", stored | {"curves": None}, wanted | {"curves": None})]
    parts += [(f" of curve {a['label']!r}", a, b) for a, b in zip(stored["curves"], wanted["curves"], strict=True)]
    for place, old, new in parts:
        old, new = _flat(old), _flat(new)
        for key in new | old:
            # A file is known by its content, wherever it lies.
            if key != "channels.path" and old.get(key) != new.get(key):
                if key == "channels.sha256":
                    return f"the file at channels.path{place} has other content than the one it ran on"
                return f"{key}{place} is {json.dumps(old.get(key))} there and {json.dumps(new.get(key))} here"
    return None


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
