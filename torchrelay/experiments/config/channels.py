"""The `channels` keys: where a curve's channels come from, a random model or a user's file."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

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

# A user's own loader need not know these keys of a file, unless they are given a value.
_LATER_FILE_KEYS = ("pairs",)


class ChannelChoice(NamedTuple):
    """The function that draws or loads the channels, and the error of the estimate that a design is made on."""

    target: Target
    error_db: float | None


@dataclass(frozen=True, eq=False)
class ChannelFile:
    """The content of a user's file or files. `name` has their paths as the user gave them."""

    name: str
    H: Channel
    G: Channel
    sha256: str | list[str]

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
        given, options = target.options["path"], without(target.options, "path")
        names = given if isinstance(given, list) else [given]
        if not names or not all(isinstance(name, str | int | float) for name in names):
            raise ValueError(f"channels.path must be a file, or a list such as [H.mat,G.mat], got {given!r}")
        paths = tuple(self.cwd / Path(str(name)).expanduser() for name in names)
        key = repr((target.call, paths, options))
        if key not in self._loaded:
            H, G = target.call(paths if len(paths) > 1 else paths[0], **options, dtype=self.dtype, device="cpu")
            hashes = [_sha256(path) for path in paths]
            self._loaded[key] = ChannelFile(" + ".join(map(str, names)), H, G, hashes if hashes[1:] else hashes[0])
        if not self._loaded[key].count:
            raise ValueError(f"{paths[0]} holds no draws")
        return self._loaded[key]


def channel_keys(keys: Values) -> list[str]:
    """The keys that the model or loader which `keys` name can be given."""
    passed = {*Sizes._fields, "realizations", "seed", "first", "dtype", "device"}
    return [*_common_keys(), *(name for name in _target(keys).arguments() if name not in passed)]


def read_channels(keys: Values) -> Reading[ChannelChoice]:
    """Check the keys without reading a file, whose layout a folder may yet supply."""
    common, target = _common_keys(), _target(keys)
    in_effect = {**without(keys, "sha256"), **without(common, *keys)}
    defaults = without(target.defaults(), "path") | common
    return Reading(ChannelChoice(target, in_effect["error_db"]), in_effect, defaults, ("channels",))


def _common_keys() -> dict[str, Any]:
    return without(vars(schema.Channels()), "_target_")


def _target(keys: Values) -> Target:
    """`sha256` is in the `config.yaml` of a run on a file."""
    idle = [key for key in _LATER_FILE_KEYS if keys.get(key) is None]
    return import_target("channels", without(keys, *idle), ["error_db"], ["sha256"])


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
