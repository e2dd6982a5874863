"""A user's channel file, read once for all curves of a job."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

import torch

from torchrelay.channels.fading import Channel
from torchrelay.experiments.config.scenario import Draws, Sizes
from torchrelay.experiments.config.targets import Target
from torchrelay.experiments.results.settings import without


@dataclass(frozen=True, eq=False)
class ChannelFile:
    """The content of a user's file or files. `name` has their paths as the user gave them."""

    name: str
    H: Channel
    G: Channel
    sha256: str | list[str]
    direct: torch.Tensor | None = None

    @property
    def count(self) -> int:
        return len(self.H[0] if isinstance(self.H, list) else self.H)

    @property
    def sizes(self) -> Sizes:
        def counts(X: Channel, axis: int) -> list[int]:
            return [x.shape[axis] for x in X] if isinstance(X, list) else [X.shape[axis]]

        sources, destinations = (n if len(set(n)) > 1 else n[0] for n in (counts(self.H, -1), counts(self.G, -2)))
        pairs = len(self.H) if isinstance(self.H, list) else self.H.shape[-3]
        return Sizes(pairs, sources, counts(self.H, -2)[0], destinations)

    def gains_db(self) -> tuple[list[float], list[float]]:
        """The mean `|entry|^2` of each user's `H`, and of each user's `G`, over the draws that are finite."""

        def gain(user: torch.Tensor) -> float:
            draws = torch.linalg.vector_norm(user, dim=(-2, -1), dtype=torch.complex128).square()
            return 10 * float((draws[draws.isfinite()].mean() / user.shape[-2:].numel()).log10())

        H, G = ([gain(user) for user in (X if isinstance(X, list) else X.unbind(-3))] for X in (self.H, self.G))
        return H, G

    def __call__(self, draws: range) -> Draws:
        rows = slice(draws.start, draws.stop)
        H, G = ([x[rows] for x in X] if isinstance(X, list) else X[rows] for X in (self.H, self.G))
        return Draws(H, G, None if self.direct is None else self.direct[rows])


@dataclass(frozen=True)
class FileLoader:
    """Reads each channel file of a job once, however many curves use it."""

    cwd: Path
    dtype: torch.dtype
    _loaded: dict[str, ChannelFile] = field(default_factory=dict)

    def load(self, target: Target) -> ChannelFile:
        given, options = target.options["path"], without(target.options, "path")
        names = given if isinstance(given, list) else [given]
        if not names or not all(isinstance(name, str | int | float) for name in names):
            raise ValueError(f"channels.path must be a file, or a list such as [H.mat,G.mat], got {given!r}")
        paths = tuple(self.cwd / Path(str(name)).expanduser() for name in names)
        key = repr((target.call, paths, options))
        if key not in self._loaded:
            path = paths if len(paths) > 1 else paths[0]
            H, G, *direct = target.call(path, **options, dtype=self.dtype, device="cpu")
            hashes = list(map(_sha256, paths))
            name = " + ".join(map(str, names))
            self._loaded[key] = ChannelFile(name, H, G, hashes if hashes[1:] else hashes[0], *direct)
        if not self._loaded[key].count:
            raise ValueError(f"{paths[0]} holds no draws")
        return self._loaded[key]


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
