"""One curve of a run, checked and ready to solve."""

import math
import warnings
from typing import Any

import torch

from torchrelay.channels.sampling import Channel
from torchrelay.experiments.expand import CurveConfig
from torchrelay.experiments.schema import Config
from torchrelay.experiments.supply import Source, each
from torchrelay.experiments.targets import make_solver
from torchrelay.model.network import Network
from torchrelay.model.problem import Problem
from torchrelay.model.unit_form import unit_channels
from torchrelay.scoring.ber import check_detection
from torchrelay.solvers.conic.base import ConicSolver
from torchrelay.solvers.naive import Naive
from torchrelay.solvers.solve import solve
from torchrelay.utils.decibels import from_db
from torchrelay.utils.tensors import as_tensor

_MOST_DECIBELS = 300
_USUAL_SNR_DB = -30, 60
_TRIAL_DRAWS = 8
_ENTRIES_AT_ONCE = 2**24

Powers = tuple[float, float]
"""The source's and the relay's, in dB."""


class Curve:
    """One backend on one scenario and one source of channels, at each of its powers."""

    def __init__(self, curve: CurveConfig, source: Source, config: Config) -> None:
        self.label, self.source = curve.label, source
        self.solver, self.keywords, backend = make_solver(curve.backend)
        self.scenario = curve.scenario | source.sizes
        for key in ("source_power_db", "relay_power_db"):
            self.scenario[key] = _powers(f"scenario.{key}", self.scenario[key])
        if self.scenario["relay_noise_db"] is None:
            self.scenario["relay_noise_db"] = self.scenario["noise_db"]
        for key in ("noise_db", "relay_noise_db"):
            _decibels(f"scenario.{key}", self.scenario[key])
        self.points = [(Ps, Pr) for Pr in self.scenario["relay_power_db"] for Ps in self.scenario["source_power_db"]]
        self.realizations = min(config.realizations, source.available or config.realizations)
        self.settings = {
            "label": self.label,
            "channels": source.settings,
            "scenario": self.scenario,
            "backend": backend,
        }
        first = self.network(*source.true(range(1)), self.points[0], "cpu")
        entries = first.H.numel() + first.G.numel() + first.H.shape[-2] ** 2
        self.draws_at_once = max(1, _ENTRIES_AT_ONCE // entries)
        self._try_out(config)

    def network(self, H: Channel, G: Channel, powers: Powers, device: torch.device | str) -> Network:
        return Network(
            each(H, lambda x: x.to(device)),
            each(G, lambda x: x.to(device)),
            source_power=from_db(powers[0]),
            relay_power=from_db(powers[1]),
            relay_noise=from_db(self.scenario["relay_noise_db"]),
            destination_noise=from_db(self.scenario["noise_db"]),
            streams=self.scenario["streams"],
            two_way=self.scenario["two_way"],
        )

    def _try_out(self, config: Config) -> None:
        """Raise now what would otherwise be raised when the curve's turn comes."""
        draws = range(min(_TRIAL_DRAWS, self.draws_at_once, self.realizations))
        H, G = self.source.true(draws)
        self.source.estimated(H, G, draws)
        network = self.network(H, G, self.points[0], "cpu")
        if as_tensor("backend.weights", self.keywords["weights"] or 1).ndim > 1:
            raise ValueError(f"backend.weights must be one number for each node, got {self.keywords['weights']}")
        solve(network[:0], Naive(), **self.keywords)
        if isinstance(self.solver, ConicSolver):
            weights, objective = torch.ones_like(network.source_power), self.keywords["objective"]
            self.solver.checked_size(Problem(*unit_channels(network), weights, network.topology, objective, None, ""))
        if config.ber.symbols:
            check_detection(config.ber.modulation, config.ber.detector, max(network.streams))
        self._check_snr("first", network.H, "source_power_db", "relay_noise_db")
        self._check_snr("second", network.G, "relay_power_db", "noise_db")

    def _check_snr(self, hop: str, X: torch.Tensor, power: str, noise: str) -> None:
        gains = X.to(torch.complex128).abs().square().mean((-2, -1)).amax(-1)
        snr = 10 * float(gains.nanmedian().log10()) + max(self.scenario[power]) - self.scenario[noise]
        if snr < _USUAL_SNR_DB[0] or snr > _USUAL_SNR_DB[1]:
            warnings.warn(
                f"the {hop} hop's SNR is {snr:.0f} dB for one antenna at the highest power: "
                f"check that scenario.noise_db ({self.scenario['noise_db']:g}) and the powers suit the channels' units",
                stacklevel=2,
            )


def _powers(name: str, value: Any) -> list[float]:
    powers = [_decibels(name, item) for item in (value if isinstance(value, list) and value else [value])]
    if len(set(powers)) < len(powers):
        raise ValueError(f"{name} must not repeat a value, got {value}")
    return powers


def _decibels(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or math.isnan(value):
        raise TypeError(f"{name} must be in dB, as a number or for a power a list such as [0,10], got {value!r}")
    if abs(value) > _MOST_DECIBELS:
        raise ValueError(f"{name} is in dB and must lie within {_MOST_DECIBELS} of 0, got {value}")
    return float(value)
