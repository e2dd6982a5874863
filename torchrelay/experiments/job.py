"""A job: the checked config, as curves that are ready to solve."""

import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from torchrelay.experiments.curve import Curve
from torchrelay.experiments.errors import about
from torchrelay.experiments.expand import curve_configs
from torchrelay.experiments.schema import Config
from torchrelay.experiments.sources import check_not_hidden
from torchrelay.experiments.summary import PLOTTABLE
from torchrelay.experiments.supply import Source
from torchrelay.experiments.targets import make_solver
from torchrelay.scoring.ber import check_detection
from torchrelay.utils.checks import check_choice, check_integer
from torchrelay.utils.seeded import check_seed

_DTYPES = {"complex64": torch.complex64, "complex128": torch.complex128}


@dataclass(frozen=True)
class Job:
    config: Config
    curves: list[Curve]
    panels: list[str]

    @staticmethod
    def from_config(node: DictConfig, context: Any) -> "Job":
        """Check everything that can be checked without solving. `context` is Hydra's own config."""
        cwd = Path(context.runtime.cwd)
        folders = [Path(source.path) for source in context.runtime.config_sources if source.schema == "file"]
        check_not_hidden(folders, context.runtime.choices)
        # A user's own solver or channel model may lie in the working folder or beside their configs.
        sys.path.extend(str(folder) for folder in (cwd, *folders[1:]) if str(folder) not in sys.path)

        config = _checked(node)
        curves, files = [], dict[str, Any]()
        for curve in curve_configs(node, context):
            with about(None if config.curves is None else f"curve {curve.label!r}"):
                source = Source(curve, config.seed, _DTYPES[config.dtype], cwd, files)
                curves.append(Curve(curve, source, config))
        job = Job(config, curves, _panels(config))
        job.check_shard(config.shard.index)
        return job

    def check_shard(self, index: int) -> None:
        check_integer("shard.count", self.config.shard.count, 1)
        check_integer(f"shard.index with shard.count={self.config.shard.count}", index, 0, self.config.shard.count - 1)

    @property
    def settings(self) -> dict[str, Any]:
        """All that decides what is stored for a draw. Two jobs may share a folder if these agree."""
        return {
            "seed": self.config.seed,
            "dtype": self.config.dtype,
            "ber": asdict(self.config.ber) if self.config.ber.symbols else {"symbols": 0},
            "designs": self.config.designs is not None,
            "curves": [curve.settings for curve in self.curves],
        }

    @property
    def resolved(self) -> dict[str, Any]:
        """The whole config, with the values in effect."""
        resolved = asdict(self.config)
        resolved |= {"curves": [curve.settings for curve in self.curves], "plot": self.panels}
        resolved["backend"] = make_solver(self.config.backend)[2]
        if all(curve.source.sizes == self.curves[0].source.sizes for curve in self.curves):
            resolved["scenario"] |= self.curves[0].source.sizes
        return resolved


def pick_device(name: str, job: int) -> torch.device:
    """Return the device, if it is there. Plain `cuda` deals the GPUs out to the jobs of a sweep in turn."""
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"device must be cpu, cuda or cuda:N, got {name!r}") from None
    if device.type == "cuda":
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
        if (device.index or 0) >= count:
            raise ValueError(f"device={name} is not available: torch {torch.__version__} finds {count} CUDA devices")
        return torch.device("cuda", job % count if device.index is None else device.index)
    if device.type != "cpu":
        raise ValueError(f"device must be cpu, cuda or cuda:N, got {name!r}")
    return device


def _checked(node: DictConfig) -> Config:
    # The merge refuses the keys that `+` has added and nothing would read.
    values = OmegaConf.to_container(node, resolve=True, throw_on_missing=False)
    config: Any = OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(Config), _unmarked(values)))
    check_integer("realizations", config.realizations, 1)
    check_seed(config.seed, 0)
    check_choice("dtype", config.dtype, _DTYPES)
    check_integer("ber.symbols", config.ber.symbols, 0)
    with about("ber"):
        check_detection(config.ber.modulation, config.ber.detector, 1)
    if config.chunk_size is not None:
        check_integer("chunk_size", config.chunk_size, 1)
    if config.designs is not None:
        check_choice("designs", config.designs, ("npz", "mat"))
    return config


def _unmarked(values: Any) -> Any:
    """Drop the channel keys that have no value yet: each curve may still give them."""
    return values | {"channels": {key: x for key, x in values["channels"].items() if x != "???"}}


def _panels(config: Config) -> list[str]:
    if config.plot is None:
        return ["worst_nmse", "ber"] if config.ber.symbols else ["worst_nmse"]
    panels = config.plot if isinstance(config.plot, list) and config.plot else [config.plot]
    for column in panels:
        check_choice("plot", column, PLOTTABLE)
        if column.endswith("ber") and not config.ber.symbols:
            raise ValueError(f"plot={column} needs ber.symbols above 0")
    return panels
