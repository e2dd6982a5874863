"""The `channels` keys: where a curve's channels come from, a random model or a user's file."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import torch

from torchrelay.channels import estimate
from torchrelay.channels.sampling import Channel
from torchrelay.experiments.config import schema
from torchrelay.experiments.config.resuming import Reading
from torchrelay.experiments.config.scenario import Sizes
from torchrelay.experiments.config.targets import Target, import_target
from torchrelay.experiments.results.settings import Values, without

Hops = tuple[Channel, Channel]
"""`H` and `G`, on the CPU."""


class ChannelChoice(NamedTuple):
    """The function that draws or loads the channels, and the error of the estimate that a design is made on."""

    target: Target
    error_db: float | None


@dataclass(frozen=True, eq=False)
class ChannelFile:
    """The content of a user's file. `name` is its path as the user gave it."""

    name: str
    H: Channel
    G: Channel
    sha256: str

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

    def __call__(self, draws: range) -> Hops:
        rows = slice(draws.start, draws.stop)
        H, G = ([x[rows] for x in X] if isinstance(X, list) else X[rows] for X in (self.H, self.G))
        return H, G


@dataclass(frozen=True)
class ChannelModel:
    """A function with the signature of `rayleigh`, and its arguments."""

    target: Target
    sizes: Sizes
    seed: int
    dtype: torch.dtype

    def __call__(self, draws: range) -> Hops:
        keywords = {**self.sizes._asdict(), "seed": self.seed, "first": draws.start, "dtype": self.dtype}
        return self.target.call(len(draws), **self.target.options, **keywords, device="cpu")


@dataclass(frozen=True)
class Channels:
    """The true channels of any range of draws, and their estimates."""

    true: Callable[[range], Hops]
    error_db: float | None
    seed: int

    def estimated(self, true: Hops, draws: range) -> Hops | None:
        """What the designer believes the `true` channels to be, or None if it knows them."""
        if self.error_db is None:
            return None
        return estimate(*true, error_db=self.error_db, seed=self.seed, first=draws.start)


@dataclass(frozen=True)
class FileLoader:
    """Reads each channel file of a job once, however many curves use it."""

    cwd: Path
    dtype: torch.dtype
    _loaded: dict[str, ChannelFile] = field(default_factory=dict)

    def load(self, target: Target) -> ChannelFile:
        name, options = target.options["path"], without(target.options, "path")
        path = self.cwd / Path(name).expanduser()
        key = repr((target.call, path, options))
        if key not in self._loaded:
            H, G = target.call(path, **options, dtype=self.dtype, device="cpu")
            with path.open("rb") as file:
                self._loaded[key] = ChannelFile(name, H, G, hashlib.file_digest(file, "sha256").hexdigest())
        if not self._loaded[key].count:
            raise ValueError(f"{path} holds no draws")
        return self._loaded[key]


def read_channels(keys: Values) -> Reading[ChannelChoice]:
    """Check the keys without reading a file, whose layout a folder may yet supply."""
    common = without(vars(schema.Channels()), "_target_")
    target = import_target("channels", keys, common)
    in_effect = {**keys, **without(common, *keys)}
    defaults = without(target.defaults(), "path") | common
    return Reading(ChannelChoice(target, in_effect["error_db"]), in_effect, defaults, ("channels",))
