"""The keys that all curves of a run share, such as `seed`, `realizations` and `ber`."""

from dataclasses import dataclass
from typing import Any

import torch

from torchrelay.experiments.config import schema
from torchrelay.experiments.config.resuming import Reading
from torchrelay.experiments.config.x_axis import XAxis, read_x_axis
from torchrelay.experiments.errors import about
from torchrelay.experiments.results.designs import DESIGN_FORMATS
from torchrelay.experiments.results.settings import Values, dotted, nested, without
from torchrelay.scoring.ber import check_detection
from torchrelay.utils.checks import check_choice, check_integer
from torchrelay.utils.seeded import check_seed

_DTYPES = {"complex64": torch.complex64, "complex128": torch.complex128}
# These may differ between the commands on one folder. The folder records every other key.
_MAY_CHANGE = ("realizations", "device", "chunk_size", "shard.count", "shard.index", "output_dir")
_MOST_DRAWS = 10**12


@dataclass(frozen=True)
class Ber:
    """How bit errors are counted: keywords of `torchrelay.ber`, and the form that a design is given first."""

    symbols: int
    modulation: str
    detector: str
    streams: str

    @property
    def keywords(self) -> dict[str, Any]:
        return {"symbols": self.symbols, "modulation": self.modulation, "detector": self.detector}


@dataclass(frozen=True)
class Shard:
    """Part `index` of the `count` parts that a run's draws are split into."""

    count: int
    index: int

    def __post_init__(self) -> None:
        check_integer("shard.count", self.count, 1)
        check_integer(f"shard.index with shard.count={self.count}", self.index, 0, self.count - 1)

    def share(self, draws: int) -> range:
        return range(draws * self.index // self.count, draws * (self.index + 1) // self.count)


@dataclass(frozen=True)
class RunKeys:
    """The keys of the same names. `ber` is None if no bits are sent."""

    realizations: int
    seed: int
    dtype: torch.dtype
    device: str
    chunk_size: int | None
    shard: Shard
    ber: Ber | None
    designs: str | None
    x: XAxis
    bound: bool


def shared_keys(config: Values) -> dict[str, Any]:
    """The part of a config that no curve can change, but for the figure's, as in `{"seed": 0, "ber.symbols": 0}`."""
    return dotted(without(config, "curves", "plot", "figure", "replot", *schema.CURVE_GROUPS))


def read_run_keys(given: Values) -> Reading[RunKeys]:
    keys = shared_keys(schema.with_defaults(nested(given)))
    check_integer("realizations", keys["realizations"], 1, _MOST_DRAWS)
    check_seed(keys["seed"], 0)
    check_choice("dtype", keys["dtype"], _DTYPES)
    ber = Ber(keys["ber.symbols"], keys["ber.modulation"], keys["ber.detector"], keys["ber.streams"])
    check_integer("ber.symbols", ber.symbols, 0, _MOST_DRAWS)
    check_choice("ber.streams", ber.streams, ("equal", "diagonal", "solver"))
    with about("ber"):
        check_detection(ber.modulation, ber.detector, 1)
    if keys["chunk_size"] is not None:
        check_integer("chunk_size", keys["chunk_size"], 1)
    if keys["designs"] is not None:
        check_choice("designs", keys["designs"], DESIGN_FORMATS)
    axis = read_x_axis(keys["x.key"], keys["x.values"])
    keys |= {"x.key": list(axis.keys) or None, "x.values": list(axis.values) or None}
    run = RunKeys(
        keys["realizations"],
        keys["seed"],
        _DTYPES[keys["dtype"]],
        keys["device"],
        keys["chunk_size"],
        Shard(keys["shard.count"], keys["shard.index"]),
        ber if ber.symbols else None,
        keys["designs"],
        axis,
        keys["bound"],
    )
    return Reading(run, keys, shared_keys(schema.with_defaults({})), ("",), _MAY_CHANGE)
