"""The config's keys, types and defaults. A backend's schema is its solver's own signature.

A new key is a field here and an entry in `BEFORE_THE_KEY_EXISTED`; folders then record it and `x.key` can sweep it.
A field of `Scenario` that is named like a keyword of `Network` is passed on to it. A new channel model is a subclass
of `Channels`, which a file in `conf/channels` names.
"""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, DictConfig, OmegaConf

from torchrelay.channels.positions import Link, Place
from torchrelay.experiments.results.settings import Values, without
from torchrelay.utils.checks import check_integer

CURVE_GROUPS = ("scenario", "backend", "channels")
"""The groups of keys that each curve has for itself."""

MOST_VALUES = 1000
"""The longest list of powers or of x values."""

Counts = Annotated[Any, int]
"""One count or a list of them. OmegaConf has no such union."""

Numbers = Annotated[Any, float]
"""One number or a list of them."""


@dataclass
class Scenario:
    two_way: bool = False
    pairs: int = 3
    source_antennas: Counts = 3
    relay_antennas: int = 9
    destination_antennas: Counts = 3
    streams: Counts = None
    source_power_db: Numbers = field(default_factory=lambda: [0, 5, 10, 15, 20, 25])
    relay_power_db: Numbers = 20
    noise_db: float = 0
    relay_noise_db: float | None = None
    per_antenna: bool = False
    relay_block_size: Counts = None
    per_block: bool = False
    full_duplex: bool = False
    passive: bool = False
    base_station: bool = False
    surface: str = "optimized"


@dataclass
class Channels:
    _target_: str = MISSING
    error_db: float | None = None
    direct_loss_db: Any = None


COMMON_CHANNEL_KEYS = without(vars(Channels()), "_target_")
"""Those that hold for any model, a user's own too, with their defaults."""


@dataclass
class Rayleigh(Channels):
    _target_: str = "torchrelay.rayleigh"
    source_loss_db: Any = 0
    destination_loss_db: Any = 0
    normalize: bool = True


@dataclass
class Kronecker(Rayleigh):
    _target_: str = "torchrelay.kronecker"
    source_correlation: Any = MISSING
    relay_correlation: Any = MISSING
    destination_correlation: Any = MISSING


@dataclass
class Rician(Rayleigh):
    _target_: str = "torchrelay.rician"
    k_factor: float = MISSING


@dataclass
class Geometry(Channels):
    _target_: str = "torchrelay.channels.geometry"
    sources: Place = field(default_factory=Place)
    relay: Place = field(default_factory=Place)
    destinations: Place = field(default_factory=Place)
    first_hop: Link = field(default_factory=Link)
    second_hop: Link = field(default_factory=Link)
    direct: Link | None = None


@dataclass
class File(Channels):
    _target_: str = "torchrelay.load_channels"
    path: Any = MISSING
    layout: Any = None
    pairs: int | None = None
    h_name: str | None = None
    g_name: str | None = None
    direct_name: str | None = None


@dataclass
class Ber:
    symbols: int = 0
    modulation: str = "qpsk"
    detector: str = "ml"
    streams: str = "equal"


@dataclass
class Shard:
    """Part `index` of the `count` parts that a run's draws are split into."""

    count: int = 1
    index: int = 0

    def check(self) -> None:
        check_integer("shard.count", self.count, 1)
        check_integer(f"shard.index with shard.count={self.count}", self.index, 0, self.count - 1)

    def share(self, draws: int) -> range:
        return range(draws * self.index // self.count, draws * (self.index + 1) // self.count)


@dataclass
class X:
    key: Any = None
    values: Any = None


@dataclass
class Figure:
    labels: Any = None
    colors: Any = None
    line_styles: Any = None
    title: str | None = None
    x_label: str | None = None
    y_label: Any = None
    x_scale: str | None = None
    x_limits: Numbers = None
    y_limits: Numbers = None
    size: Numbers = None
    font_size: float | None = None
    style: Any = None


@dataclass
class Config:
    scenario: Scenario = field(default_factory=Scenario)
    backend: Any = MISSING
    channels: Any = field(default_factory=lambda: dict(COMMON_CHANNEL_KEYS))
    curves: Any = None
    x: X = field(default_factory=X)
    ber: Ber = field(default_factory=Ber)
    realizations: int = 500
    seed: int = 0
    dtype: str = "complex128"
    device: str = "cpu"
    chunk_size: int | None = None
    shard: Shard = field(default_factory=Shard)
    output_dir: str | None = None
    plot: Any = None
    figure: Figure = field(default_factory=Figure)
    replot: Any = None
    designs: str | None = None
    bound: bool = False


BEFORE_THE_KEY_EXISTED: dict[str, Any] = {
    "x.key": None,
    "ber.streams": "solver",
    "scenario.per_antenna": False,
    "backend.robust": False,
    "Simplified.form": "socp",
    "channels.pairs": None,
    "channels.direct_name": None,
    "channels.direct_loss_db": None,
    "channels.normalize": True,
    "scenario.relay_block_size": None,
    "scenario.per_block": False,
    "scenario.full_duplex": False,
    "scenario.passive": False,
    "scenario.base_station": False,
    "scenario.surface": "optimized",
}
"""For each key that a release has added, the value that gives the behaviour from before it.

Name a config key in full, as in `"scenario.KEY": False`, and a solver's field by the class that has it, as in
`"ProjectedGradient.FIELD": 0`. A key that is not listed counts as having had its default. A default that changes
needs no entry, since folders record the values that they ran with.
"""

_SCHEMAS = [value for value in list(globals().values()) if isinstance(value, type) and dataclasses.is_dataclass(value)]
COUNTS = {key.name for group in _SCHEMAS for key in dataclasses.fields(group) if key.type in (int, int | None, Counts)}
"""The last parts of the keys whose values are integers, which may be written as `1e3`."""


def register() -> None:
    """Make the schemas known to Hydra. Users' files refer to them by these names, so the names must stay.

    The leading underscore marks them as parts, not as choices.
    """
    models: list[type] = [group for group in _SCHEMAS if issubclass(group, Channels) and group is not Channels]
    for node in [*models, Config]:
        ConfigStore.instance().store(name=f"_{node.__name__.lower()}", node=node)


def with_defaults(config: Values) -> Config:
    """Fill in the keys that `config` lacks, and refuse a wrong type or a key that nothing would read."""
    merged = OmegaConf.merge(OmegaConf.structured(Config), {"backend": None, "channels": None}, escape(config))
    checked: Any = OmegaConf.to_object(merged)
    for group in filter(dataclasses.is_dataclass, [checked, *vars(checked).values()]):
        for key in dataclasses.fields(group):
            if key.type in (Counts, Numbers):
                setattr(group, key.name, (to_integers if key.type == Counts else to_numbers)(getattr(group, key.name)))
    return checked


def resolve(node: DictConfig) -> Config:
    """A job's config, `with_defaults`."""
    config: Any = OmegaConf.to_container(node, resolve=True, throw_on_missing=False)
    # A key of a channel model or solver may have no value yet, since each curve can still give it one.
    for group in ("channels", "backend"):
        if isinstance(config.get(group), dict):
            config[group] = {key: value for key, value in config[group].items() if value != MISSING}
    return with_defaults(config)


def escape(value: Any) -> Any:
    """Text such as the label `${}^a$` must not be read back as an interpolation."""
    if isinstance(value, Mapping):
        return {key: escape(x) for key, x in value.items()}
    if isinstance(value, list):
        return [escape(x) for x in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def as_list(value: Any) -> list[Any]:
    """The items of a key that takes one value or a list. An empty list counts as one value, and so is refused."""
    return value if isinstance(value, list) and value else [value]


def to_numbers(value: Any) -> Any:
    """`value`, with a number for each text in it that spells one, as after quotes or `${oc.env:NAME}`."""
    if isinstance(value, Mapping):
        return {key: to_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [to_numbers(item) for item in value]
    if isinstance(value, str) and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value.strip()):
        return float(value) if re.search("[.eE]", value) else int(value)
    return value


def to_integers(value: Any) -> Any:
    """`value`, or each entry of a list, as an integer if it is a whole number."""
    if isinstance(value := to_numbers(value), list):
        return [to_integers(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**63 else value


def check_length(key: Any, length: int) -> None:
    """Refuse a list of powers or x values past the limit. Call it early: Hydra takes a minute over a long list."""
    if length > MOST_VALUES and str(key).rpartition(".")[2] in ("source_power_db", "relay_power_db", "values"):
        raise ValueError(f"{key} has {length:,} values, and the limit is {MOST_VALUES:,}: take larger steps")
