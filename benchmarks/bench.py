"""The options of a run, which every section gets."""

import os
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch

import torchrelay as tr
from benchmarks.peers.roster import PEERS, Peer
from benchmarks.scenarios import ONE_WAY, SCENARIOS, Scenario
from benchmarks.timing import Sample, threads, timed
from benchmarks.workloads import runs_natively

DTYPES = torch.complex64, torch.complex128
_QUICK_DRAWS = 2


@dataclass(frozen=True)
class Bench:
    """`quick` shrinks everything, only to check the code. `baseline` stands in for the earlier releases."""

    device: torch.device
    quick: bool = False
    draws: int = 1024
    baseline: str | None = None
    jax: bool = True
    resolution: float = 1.08
    """The factor to within which a contender's least effort is found."""

    @property
    def scenarios(self) -> tuple[Scenario, ...]:
        return SCENARIOS[:1] if self.quick else SCENARIOS

    @property
    def peers(self) -> tuple[Peer, ...]:
        return tuple(peer for peer in PEERS if peer.installed and (self.jax or not peer.uses_jax))

    @property
    def fill(self) -> float:
        """The seconds for which a short call is repeated within one turn."""
        return 0 if self.quick else 0.1

    @cached_property
    def kernels(self) -> tuple[str, ...]:
        """Those that run here, the native one first."""
        return ("native", "torch") if runs_natively(self.network(ONE_WAY[0], 1)) else ("torch",)

    def count(self, draws: int | None = None) -> int:
        """The number of draws to take: by default those of the run."""
        draws = draws or self.draws
        return min(draws, _QUICK_DRAWS) if self.quick else draws

    def rounds(self, rounds: int) -> int:
        return 1 if self.quick else rounds

    def untimed(self) -> AbstractContextManager[None]:
        """Lets the native kernel use all cores, which leaves its results as they are."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return threads(min(cores, 8) if "native" in self.kernels else 1)

    def network(self, scenario: Scenario, draws: int | None = None, dtype: torch.dtype = DTYPES[0]) -> tr.Network:
        return scenario.network(self.count(draws), dtype, self.device)

    def solving(self, network: tr.Network, **options: Any) -> Sample:
        """One turn of `ProjectedGradient(**options)`, with its mean number of `iterations`."""
        sample, solution = timed(partial(tr.solve, network, tr.ProjectedGradient(**options)), self.fill)
        return sample | {"iterations": float(solution.iterations.double().mean())}


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")
