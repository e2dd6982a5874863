"""The `scenario` and `channels` keys: a network's sizes, powers and noise, and its channels from a model or a file."""

import functools
import hashlib
import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchrelay.channels.estimation import estimate, given_the_estimate
from torchrelay.channels.fading import Channel, Part, direct_links
from torchrelay.experiments.config import schema
from torchrelay.experiments.config.groups import Group, Target, import_target
from torchrelay.experiments.results.settings import Powers, Values, without
from torchrelay.model.arguments import checked_blocks
from torchrelay.model.network import Network
from torchrelay.utils.checks import check_choice, check_sizes
from torchrelay.utils.decibels import from_db
from torchrelay.utils.seeded import Purpose, Stream

_MOST_DECIBELS = 300
# A user's own model or loader need not know these keys, unless they are given a value.
_LATER_KEYS = ("pairs", "direct_name", "direct_loss_db")


class Draws(NamedTuple):
    """The arguments of `Network` that differ from draw to draw, on the CPU."""

    H: Channel
    G: Channel
    direct: torch.Tensor | None = None
    h_error_variance: torch.Tensor | None = None
    g_error_variance: torch.Tensor | None = None


class Sizes(NamedTuple):
    """Antennas are one count, or one for each pair."""

    pairs: int
    source_antennas: int | Sequence[int]
    relay_antennas: int
    destination_antennas: int | Sequence[int]

    def check(self) -> None:
        for pick in (min, max):
            check_sizes(self.pairs, pick(self.sources), self.relay_antennas, pick(self.destinations))

    @property
    def sources(self) -> list[int]:
        return schema.as_list(self.source_antennas)

    @property
    def destinations(self) -> list[int]:
        return schema.as_list(self.destination_antennas)

    def each_user(self) -> tuple[list[int], list[int]]:
        """The antennas of the K sources, and those of the K destinations."""
        sources, destinations = (x if x[1:] else x * self.pairs for x in (self.sources, self.destinations))
        return sources, destinations


@dataclass(frozen=True)
class Scenario:
    """All that a network consists of, but for its channels. `keys` are those of `schema.Scenario`."""

    keys: Values

    @property
    def sizes(self) -> Sizes:
        return Sizes(*(self.keys[name] for name in Sizes._fields))

    @property
    def blocks(self) -> tuple[int, ...]:
        """Their sizes. A whole relay is one block."""
        size, whole = self.keys["relay_block_size"], self.sizes.relay_antennas
        return checked_blocks(size, whole) or ((1,) * whole if self.keys["passive"] else (whole,))

    @property
    def entries(self) -> int:
        """Those of `H`, `G` and `F` in one draw."""
        sizes, blocks = self.sizes, self.blocks
        users = sizes.pairs * (max(sizes.sources) + max(sizes.destinations))
        return sizes.relay_antennas * users + len(blocks) * max(blocks) ** 2

    def network(self, draws: Draws, powers: Powers, device: torch.device | str = "cpu") -> Network:
        H, G = ([x.to(device) for x in X] if isinstance(X, list) else X.to(device) for X in draws[:2])
        return Network(**draws._replace(H=H, G=G)._asdict(), **self.keywords(powers))

    def keywords(self, powers: Powers) -> dict[str, Any]:
        """Those of `Network`: the levels in linear units, and every key that is named like one of its own."""
        keywords: dict[str, Any] = {
            "source_power": from_db(powers.source_db),
            "relay_power": None if self.keys["passive"] else from_db(powers.relay_db),
            "relay_noise": from_db(self.keys["relay_noise_db"]),
            "destination_noise": from_db(self.keys["noise_db"]),
        }
        keywords |= {key: self.keys[key] for key in inspect.signature(Network).parameters if key in self.keys}
        if self.keys["per_antenna"]:
            sources, destinations = self.sizes.each_user()
            senders = sources + destinations if self.keys["two_way"] else sources
            keywords["source_antenna_power"] = [[keywords["source_power"] / antennas] for antennas in senders]
        if self.keys["per_antenna"] and not self.keys["passive"]:
            keywords["relay_antenna_power"] = keywords["relay_power"] / self.sizes.relay_antennas
        if self.keys["per_block"]:
            keywords["relay_block_power"] = keywords["relay_power"] / len(self.blocks)
        return keywords


def read_scenario(given: Values, file_sizes: Sizes | None) -> Group[Scenario]:
    """`file_sizes` are those of a channel file, which take the place of the keys'."""
    fixed = {} if file_sizes is None else file_sizes._asdict()
    keys = vars(schema.with_defaults({"scenario": given}).scenario) | fixed
    for key in ("source_power_db", "relay_power_db"):
        keys[key] = _powers(f"scenario.{key}", keys[key])
    if keys["relay_noise_db"] is None:
        keys["relay_noise_db"] = keys["noise_db"]
    for key in ("noise_db", "relay_noise_db"):
        _decibels(f"scenario.{key}", keys[key])
    check_choice("scenario.surface", keys["surface"], ("optimized", "random", "absent"))
    if keys["surface"] != "optimized" and not keys["passive"]:
        raise ValueError(
            f"scenario.surface={keys['surface']} is a passive surface's baseline: set scenario.passive=true"
        )
    if keys["per_block"] and (keys["passive"] or keys["relay_block_size"] is None):
        raise ValueError("scenario.per_block shares the relay's power: it needs relay_block_size, and passive=false")
    if keys["base_station"] and len(set(schema.as_list(keys["source_antennas"]))) > 1:
        raise ValueError(f"scenario.base_station has one set of antennas, got {keys['source_antennas']}")
    # These are what a choice of scenario means, so no folder may overrule them.
    meant = ["two_way", "base_station"] if keys["base_station"] else ["two_way"]
    defaults = without(vars(schema.with_defaults({}).scenario), *meant, *fixed)
    return Group(Scenario(keys), keys, defaults, ("scenario.",))


def _powers(name: str, value: Any) -> list[float]:
    powers = [_decibels(name, item) for item in schema.as_list(value)]
    schema.check_length(name, len(powers))
    if len(set(powers)) < len(powers):
        raise ValueError(f"{name} must not repeat a value, got {value}")
    return powers


def _decibels(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or math.isnan(value):
        raise TypeError(f"{name} must be in dB, as a number or for a power a list such as [0,10], got {value!r}")
    if abs(value) > _MOST_DECIBELS:
        raise ValueError(f"{name} is in dB and must lie within {_MOST_DECIBELS} of 0, got {value}")
    return float(value)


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
        return Sizes(max(len(_users(self.H)), len(_users(self.G))), sources, counts(self.H, -2)[0], destinations)

    @functools.cached_property
    def has_one_source(self) -> bool:
        return _is_shared(self.H)

    def gains_db(self) -> tuple[list[float], list[float]]:
        """The mean `|entry|^2` of each user's `H`, and of each user's `G`, over the draws that are finite."""

        def gain(user: torch.Tensor) -> float:
            draws = torch.linalg.vector_norm(user, dim=(-2, -1), dtype=torch.complex128).square()
            return 10 * float((draws[draws.isfinite()].mean() / user.shape[-2:].numel()).log10())

        H, G = ([gain(user) for user in _users(X)] for X in (self.H, self.G))
        return H, G

    def read(self, draws: range) -> Draws:
        rows = slice(draws.start, draws.stop)
        H, G = ([x[rows] for x in X] if isinstance(X, list) else X[rows] for X in (self.H, self.G))
        return Draws(H, G, None if self.direct is None else self.direct[rows])


def _is_shared(X: Channel) -> bool:
    """Whether all pairs have one channel, be it stored once or for each."""
    one, *others = _users(X)
    return all(x.shape == one.shape and torch.allclose(x, one, 0, 0, equal_nan=True) for x in others)


def _users(X: Channel) -> Sequence[torch.Tensor]:
    return X if isinstance(X, list) else X.unbind(-3)


@dataclass(frozen=True)
class FileLoader:
    """Reads each channel file of a job once, however many curves use it."""

    cwd: Path
    dtype: torch.dtype
    _loaded: dict[str, ChannelFile] = field(default_factory=dict)

    def load(self, target: Target) -> ChannelFile:
        given, options = target.options["path"], without(target.options, "path")
        names = schema.as_list(given)
        if not all(isinstance(name, str | int | float) for name in names):
            raise ValueError(f"channels.path must be a file, or a list such as [H.mat,G.mat], got {given!r}")
        paths = tuple(self.cwd / Path(str(name)).expanduser() for name in names)
        key = repr((target.call, paths, options))
        if key not in self._loaded:
            path = paths if len(paths) > 1 else paths[0]
            H, G, *direct = target.call(path, **options, dtype=self.dtype, device="cpu")
            if isinstance(G, list) and _is_shared(G) and not _is_shared(H):  # An uplink of uneven users.
                G = G[:1]
            hashes = list(map(_sha256, paths))
            name = " + ".join(map(str, names))
            self._loaded[key] = ChannelFile(name, H, G, hashes if hashes[1:] else hashes[0], *direct)
        if not self._loaded[key].count:
            raise ValueError(f"{paths[0]} holds no draws")
        return self._loaded[key]


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Channels:
    """The true channels of any range of draws, and their estimates.

    They come from `file`, or else from the target of `keys`, a function with the signature of `rayleigh`.
    """

    keys: Group[Target]
    file: ChannelFile | None
    scenario: Scenario
    seed: int
    dtype: torch.dtype

    @property
    def error_db(self) -> float | None:
        return self.keys.in_effect["error_db"]

    @property
    def direct_loss_db(self) -> Any:
        """None also for a model that takes this key itself."""
        return None if "direct_loss_db" in self.keys.value.options else self.keys.in_effect["direct_loss_db"]

    def true(self, draws: range) -> Draws:
        (model, options), loss_db = self.keys.value, self.direct_loss_db
        sizes = self.scenario.sizes
        keywords = {**sizes._asdict(), "seed": self.seed, "first": draws.start, "dtype": self.dtype}
        found = self.file.read(draws) if self.file else Draws(*model(len(draws), **options, **keywords, device="cpu"))
        # One transmitter has one channel, and so one estimate of it. Of a model's sources, it is the first.
        if self.scenario.keys["base_station"] and (not self.file or self.file.has_one_source):
            found = found._replace(H=found.H[:1] if isinstance(found.H, list) else found.H[:, :1])
            if found.direct is not None and not self.file:
                found = found._replace(direct=found.direct[:, :, :1])
        if self.scenario.keys["surface"] == "absent":
            found = found._replace(G=[0 * x for x in found.G] if isinstance(found.G, list) else 0 * found.G)
        if loss_db is None:
            return found
        if found.direct is not None:
            raise ValueError("these channels have direct links of their own: leave out channels.direct_loss_db")
        links = direct_links(draws, *sizes.each_user(), loss_db, self.seed, self.dtype, options.get("normalize", True))
        return found._replace(direct=links[:, : len(_users(found.G)), : len(_users(found.H))])

    def fixed_phases(self, draws: range) -> torch.Tensor | None:
        """`(n, Nr)`: the reflection of each element of a surface that is not designed."""
        if self.scenario.keys["surface"] == "optimized":
            return None
        turns = Stream(self.seed, Purpose.G, part=Part.SURFACE).uniform(draws, self.scenario.sizes.relay_antennas)
        return torch.exp(1j * math.tau * torch.from_numpy(turns)).to(self.dtype)

    def estimate(self, true: Draws, draws: range, robust: bool) -> Draws | None:
        """What the designer believes the `true` channels to be, or None if it knows them."""
        if (error_db := self.error_db) is None:
            return None
        H, G = estimate(true.H, true.G, error_db=error_db, seed=self.seed, first=draws.start)
        if not robust:
            return Draws(H, G, true.direct)
        (H, up), (G, down) = given_the_estimate(H, error_db), given_the_estimate(G, error_db)
        return Draws(H, G, true.direct, up, down)


def read_channels(keys: Values) -> Group[Target]:
    """Check the keys without reading a file, whose layout a folder may yet supply."""
    common, idle = schema.COMMON_CHANNEL_KEYS, [key for key in _LATER_KEYS if keys.get(key) is None]
    # `sha256` is in the `config.yaml` of a run on a file.
    usual = ["normalize"] if keys.get("normalize") is True else []
    target = import_target("channels", without(keys, *idle), ["error_db"], ["sha256", "direct_loss_db"], usual)
    in_effect = without(keys, "sha256") | {key: schema.to_numbers(keys.get(key, x)) for key, x in common.items()}
    return Group(target, {**in_effect, **target.options}, without(target.defaults(), "path") | common, ("channels.",))


def channel_keys(keys: Values) -> list[str]:
    """The keys that the model or loader which `keys` name can be given."""
    group, passed = read_channels(keys), {*Sizes._fields, "realizations", "seed", "first", "dtype", "device"}
    return [name for name in (*group.defaults, *group.value.arguments()) if name not in passed]
