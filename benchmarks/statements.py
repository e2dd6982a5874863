"""Three problems that no keyword states, each written as a user would for `tr.minimize`.

All fading is Rayleigh, and all noise has power 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchrelay as tr
from benchmarks.bench import Bench
from benchmarks.timing import Sample, timed
from torchrelay.solvers.minimize import Minimum

DRAWS = 256
PAIR_POWER, RELAY_POWER, MOST_INTERFERENCE = 10.0, 100.0, 1.0
STATION_POWER, CIRCUIT_POWER, LEAST_RATE = 100.0, 5.0, 2.0

Channels = dict[str, Tensor]
Data = dict[str, Any]
Function = Callable[[dict[str, Any], Data], Tensor]


@dataclass(frozen=True, eq=False)
class Statement:
    name: str
    links: dict[str, tuple[tuple[int, ...], Any]]
    """Each channel's shape, and the mean gain of an entry in dB, which may differ by row."""
    data: Callable[..., Data]
    """From the channels. The designs are those of its "network"."""
    starts: int
    """Of the search for the best known designs. The surfaces have many more local optima than the relay."""
    objective: Function
    subject_to: Function | None = None

    def channels(self, draws: int, device: torch.device | str = "cpu") -> Channels:
        """In complex64. Draw i is the same for any number of draws."""
        channels = {}
        for seed, (name, (shape, decibels)) in enumerate(self.links.items()):
            entries = np.random.default_rng(seed).normal(0, 0.5**0.5, (draws, *shape, 2)).view(complex)[..., 0]
            channels[name] = torch.from_numpy(entries * 10 ** (np.c_[decibels] / 20)).to(device, torch.complex64)
        return channels

    def minimize(self, data: Data, solver: tr.ProjectedGradient | None = None) -> Minimum:
        variables = {"design": tr.sets.Designs(data["network"])}
        return tr.minimize(self.objective, variables, data, subject_to=self.subject_to, solver=solver)

    def cost(self, data: Data, B: Tensor, F: Tensor) -> Tensor:
        """The worst user's MSE, or 1 over what is maximized. It is infinite past a constraint or a limit."""
        x = {"design": (B, F)}
        values = self.objective(x, data).double()
        cost = values.amax(1) if values.ndim == 2 else 1 / values.neg().clamp_min(0)
        kept = cost.isfinite()
        for given, within in zip((B, F), tr.project(data["network"], B, F), strict=True):
            kept &= (given - within).flatten(1).norm(dim=1) <= 1e-5 * given.flatten(1).norm(dim=1)
        if self.subject_to:
            kept &= (self.subject_to(x, data) <= 0).all(1)
        return cost.where(kept, torch.inf).cpu()


def _relay(H: Tensor, G: Tensor, protected: Tensor) -> Data:
    return {"network": tr.Network(H, G, source_power=PAIR_POWER, relay_power=RELAY_POWER), "protected": protected}


def _each_mse(x: dict[str, Any], data: Data) -> Tensor:
    return tr.mse(data["network"], *x["design"])


def _excess_interference(x: dict[str, Any], data: Data) -> Tensor:
    B, F = x["design"]
    paths = data["protected"] @ F
    signals = paths @ (data["network"].H @ B).transpose(1, 2).flatten(2)
    return torch.view_as_real(torch.cat([signals, paths], 2)).square().sum((2, 3)) - MOST_INTERFERENCE


def _through_surface(H: Tensor, G: Tensor, direct: Tensor) -> tr.Network:
    options = {"streams": 1, "source_power": STATION_POWER, "passive": True, "base_station": True}
    return tr.Network(H[:, None], G, direct=direct[:, :, None], **options)


def _downlink(H: Tensor, G: Tensor, direct: Tensor) -> Data:
    return {"network": _through_surface(H, G[:, :, None], direct[:, :, None])}


def _less_efficiency(x: dict[str, Any], data: Data) -> Tensor:
    power = tr.power(data["network"], *x["design"])[0].sum(1)
    return -tr.rate(data["network"], *x["design"]).sum(1) / (power + CIRCUIT_POWER)


def _missing_rate(x: dict[str, Any], data: Data) -> Tensor:
    return LEAST_RATE - tr.rate(data["network"], *x["design"])


def _wiretap(H: Tensor, G: Tensor, direct: Tensor) -> Data:
    """The first row of `G` and `direct` is the user's, and the others are the eavesdropper's."""
    user, eavesdropper = (_through_surface(H, G[:, None, rows], direct[:, None, rows]) for rows in np.s_[:1, 1:])
    return {"network": user, "eavesdropper": eavesdropper}


def _less_secrecy(x: dict[str, Any], data: Data) -> Tensor:
    return (tr.rate(data["eavesdropper"], *x["design"]) - tr.rate(data["network"], *x["design"]))[:, 0]


PROTECTED = Statement(
    "protected receiver",
    {"H": ((3, 8, 2), -2), "G": ((3, 2, 8), -9), "protected": ((2, 8), -6)},
    _relay,
    4,
    _each_mse,
    _excess_interference,
)
EFFICIENCY = Statement(
    "energy efficiency",
    {"H": ((40, 5), -10), "G": ((3, 40), [-10, -14, -18]), "direct": ((3, 5), [-8, -12, -16])},
    _downlink,
    16,
    _less_efficiency,
    _missing_rate,
)
SECRECY = Statement(
    "secrecy", {"H": ((48, 3), -15), "G": ((4, 48), -20), "direct": ((4, 3), -14)}, _wiretap, 32, _less_secrecy
)
STATEMENTS = PROTECTED, EFFICIENCY, SECRECY


@cache
def drawn(bench: Bench, statement: Statement) -> Data:
    return statement.data(**statement.channels(min(bench.count(), DRAWS), bench.device))


@cache
def default_call(bench: Bench, statement: Statement) -> tuple[Sample, Minimum]:
    """It is slow, so one run serves for the best known designs and as its first turn."""
    return timed(partial(statement.minimize, drawn(bench, statement)))


@cache
def _best_known(bench: Bench, statement: Statement) -> Tensor:
    data, long = drawn(bench, statement), tr.ProjectedGradient(tolerance=1e-3, restarts=statement.starts - 1, seed=1)
    found = statement.minimize(data, long), default_call(bench, statement)[1]
    return torch.minimum(*(statement.cost(data, *each.x["design"]) for each in found))


def over_best(bench: Bench, statement: Statement, data: Data, B: Tensor, F: Tensor) -> float:
    """The mean ratio to the best known, for the `data` of the first draws. It is infinite unless all are feasible."""
    return float((statement.cost(data, B, F) / _best_known(bench, statement)[: len(B)]).mean())
