"""The config's keys, types and defaults. A backend's schema is its solver's own signature. Imports no torch."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, DictConfig, OmegaConf

CURVE_GROUPS = ("scenario", "backend", "channels")
"""The groups of keys that each curve has for itself."""


@dataclass
class Scenario:
    two_way: bool = False
    pairs: int = 3
    source_antennas: Any = 3
    relay_antennas: int = 9
    destination_antennas: Any = 3
    streams: Any = None
    source_power_db: Any = field(default_factory=lambda: [0, 5, 10, 15, 20, 25])
    relay_power_db: Any = 20
    noise_db: float = 0
    relay_noise_db: float | None = None
    per_antenna: bool = False


@dataclass
class Channels:
    _target_: str = MISSING
    error_db: float | None = None
    direct_loss_db: Any = None


@dataclass
class Rayleigh(Channels):
    _target_: str = "torchrelay.rayleigh"
    source_loss_db: Any = 0
    destination_loss_db: Any = 0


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
    count: int = 1
    index: int = 0


@dataclass
class X:
    key: Any = None
    values: Any = None


@dataclass
class Figure:
    labels: Any = None
    title: str | None = None
    x_label: str | None = None
    y_label: Any = None
    x_limits: Any = None
    y_limits: Any = None
    size: Any = None
    font_size: float | None = None
    style: Any = None


@dataclass
class Config:
    scenario: Scenario = field(default_factory=Scenario)
    backend: Any = MISSING
    channels: Any = MISSING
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


def with_defaults(config: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in the keys that `config` lacks, and refuse a wrong type or a key that nothing would read."""
    merged: Any = OmegaConf.to_container(OmegaConf.merge(OmegaConf.structured(Config), escaped(config)), resolve=True)
    return merged


def resolved(node: DictConfig) -> dict[str, Any]:
    """A job's config as plain values, `with_defaults`."""
    config: Any = OmegaConf.to_container(node, resolve=True, throw_on_missing=False)
    # A channel key may have no value yet, since each curve can still give it one.
    channels = {key: value for key, value in config["channels"].items() if value != "???"}
    return with_defaults(config | {"channels": channels})


def escaped(value: Any) -> Any:
    """Text such as the label `${}^a$` must not be read back as an interpolation."""
    if isinstance(value, Mapping):
        return {key: escaped(x) for key, x in value.items()}
    if isinstance(value, list):
        return [escaped(x) for x in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def register() -> None:
    """Make the schemas known to Hydra. Users' files refer to them by these names, so the names must stay.

    The leading underscore marks them as parts, not as choices.
    """
    for node in (Config, Rayleigh, Kronecker, Rician, File):
        ConfigStore.instance().store(name=f"_{node.__name__.lower()}", node=node)
