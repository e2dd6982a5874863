"""The files that hold each draw's values for one curve at one pair of powers, and how those draws were solved."""

import itertools
import re
import sys
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchrelay.experiments.results.settings import Point
from torchrelay.utils.atomic import atomically

Arrays = dict[str, np.ndarray]
"""Arrays by name, each with the draw as its first axis."""

BLOCK_DRAWS = 2**16
"""Chunks are read back in blocks, which bounds the memory and makes the sums the same for any chunk size."""


class Origin(NamedTuple):
    """The facts about how draws were solved that may change between the commands on one folder.

    To record another, add a field here and fill it in `running/measure.py`: chunks and `run.json` follow. It is a
    number or text, its default is what holds for chunks that lack it, and None is not written.
    """

    revision: int = 1
    kernel: str | None = None

    def facts(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}


class Stretch(NamedTuple):
    """Consecutive draws of one curve at one pair of powers."""

    draws: range
    origin: Origin


class Chunk(NamedTuple):
    draws: range
    path: Path


class Chunks:
    """A folder of chunks, which may overlap. Where they do, the one that starts first counts."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._origins: dict[tuple[str, int, int], Origin] = {}

    def write(self, draws: range, arrays: Arrays, origin: Origin) -> None:
        # The origin is in the chunk itself, so that no kill and no other writer can part the two.
        facts = {name: np.full(len(draws), value) for name, value in origin.facts().items()}
        self._folder.mkdir(parents=True, exist_ok=True)
        with atomically(self._folder / f"{draws.start:09d}-{draws.stop:09d}.npz") as path:
            np.savez(path, **arrays, **facts)  # type: ignore[arg-type]

    def exist(self) -> bool:
        return any(self._covering(range(sys.maxsize)))

    def all_have(self, name: str, draws: range) -> bool:
        """Whether each of `draws` is stored, with the array `name`."""
        return not self.missing(draws) and all(_load(chunk, [name]) for _, chunk in self._covering(draws))

    def missing(self, draws: range) -> list[range]:
        """The stretches of `draws` that no chunk holds."""
        gaps, position = [], draws.start
        for part, _ in self._covering(draws):
            gaps.append(range(position, part.start))
            position = part.stop
        return [gap for gap in (*gaps, range(position, draws.stop)) if gap]

    def read(self, draws: range, names: Collection[str]) -> Arrays:
        """The named arrays, where stored, of `draws`."""
        parts, position = [], draws.start
        for part, chunk in self._covering(draws):
            if part.start > position:
                break
            rows = slice(part.start - chunk.draws.start, part.stop - chunk.draws.start)
            parts.append((len(part), {name: x[rows] for name, x in _load(chunk, names).items()}))
            position = part.stop
        if position < draws.stop:
            raise OSError(f"draw {position} has gone from {self._folder}: run the same command again")
        # Older chunks lack newer arrays, and a solver gives no prediction for a chunk of nothing but invalid draws.
        present = {name: x for _, arrays in parts for name, x in arrays.items()}
        return {
            name: concatenate([own[name] if name in own else np.full((n, *like.shape[1:]), np.nan) for n, own in parts])
            for name, like in present.items()
        }

    def blocks(self, count: int, size: int, names: Collection[str]) -> Iterator[tuple[range, Arrays]]:
        """Read the first `count` draws, `size` at a time."""
        for first in range(0, count, size):
            draws = range(first, min(first + size, count))
            yield draws, self.read(draws, names)

    def origins(self, draws: range) -> list[Stretch]:
        """How those of `draws` that are stored were solved. A chunk is opened once, unless it is replaced."""
        stretches = []
        for part, chunk in self._covering(draws):
            try:
                status = chunk.path.stat()
                version = chunk.path.name, status.st_ino, status.st_mtime_ns
                if version not in self._origins:
                    facts = {name: x[0].item() for name, x in _load(chunk, Origin._fields).items()}
                    self._origins[version] = Origin(**facts)
            except OSError:
                continue  # Group its draws will report the damage.
            stretches.append(Stretch(part, self._origins[version]))
        return stretches

    def _covering(self, draws: range) -> Iterator[tuple[range, Chunk]]:
        """In order, each stored part of `draws` with the chunk that counts for it."""
        found = [(re.fullmatch(r"(\d+)-(\d+)", path.stem), path) for path in self._folder.glob("*.npz")]
        position = draws.start
        for start, stop, path in sorted((int(match[1]), int(match[2]), path) for match, path in found if match):
            if part := range(max(start, position), min(stop, draws.stop)):
                yield part, Chunk(range(start, stop), path)
                position = part.stop


def chunks_of(folder: Path, point: Point, part: str = "") -> Chunks:
    """The draws of a run folder's `point`, or a `part` of their values that is computed and stored on its own."""
    return Chunks(folder / "chunks" / f"curve{point.curve}-point{point.powers}" / part)


def concatenate(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate draws. A table with fewer columns, which is a shorter history, repeats its last."""
    if parts[0].ndim == 2:
        width = max(part.shape[1] for part in parts)
        parts = [np.pad(part, ((0, 0), (0, width - part.shape[1])), "edge") for part in parts]
    return np.concatenate(parts)


def _load(chunk: Chunk, names: Collection[str]) -> Arrays:
    try:
        with chunk.path.open("rb") as file, np.load(file) as stored:
            if len(stored[stored.files[0]]) != len(chunk.draws):
                raise ValueError
            return {name: stored[name] for name in names if name in stored}
    except (ValueError, LookupError, EOFError, zipfile.BadZipFile):
        raise OSError(f"{chunk.path} is damaged: delete it and run the same command again") from None


def splice(old: Iterable[Stretch], span: range, new: Iterable[Stretch]) -> list[Stretch]:
    """Put `new` in place of what `old` says about `span`, and join neighbours of one origin."""
    pieces = list(new)
    for draws, origin in old:
        outside = range(draws.start, min(draws.stop, span.start)), range(max(draws.start, span.stop), draws.stop)
        pieces += [Stretch(part, origin) for part in outside if part]
    joined: list[Stretch] = []
    for draws, origin in sorted(pieces, key=lambda piece: piece.draws.start):
        follows = joined and (joined[-1].draws.stop, joined[-1].origin) == (draws.start, origin)
        joined.append(Stretch(range(joined.pop().draws.start, draws.stop) if follows else draws, origin))
    return joined


def kept_iterations() -> Iterator[int]:
    """Those after which a chunk keeps the objective: 0, 1, ..., 16, 18, ..., 32, 36, ... Never change them."""
    iteration = 0
    while True:
        yield iteration
        iteration += 1 << max(iteration.bit_length() - 4, 0)


def thin_history(history: np.ndarray) -> np.ndarray:
    """The kept columns of `(n, steps + 1)`. The last is the final value, which holds for all later iterations."""
    last = history.shape[1] - 1
    return history[:, [*itertools.takewhile(lambda i: i < last, kept_iterations()), last]].astype(np.float32)
