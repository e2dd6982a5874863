"""Running a peer on a scenario: where it runs, what is timed, and how its designs are judged."""

from concurrent.futures import Executor
from functools import cache, partial
from pkgutil import resolve_name
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from benchmarks.bench import Bench
from benchmarks.goal import over_best
from benchmarks.peers.roster import Peer
from benchmarks.peers.task import Design, SurfaceTask, Task, task_for, within_limits
from benchmarks.scenarios import Scenario
from benchmarks.timing import Sample, timed


class Runner:
    """One peer on the first `draws` draws of a scenario. JAX runs in the process `pinned`."""

    def __init__(self, bench: Bench, scenario: Scenario, peer: Peer, draws: int, pinned: Executor | None) -> None:
        self.bench, self.scenario, self.peer, self.pinned = bench, scenario, peer, pinned
        self.network = bench.network(scenario, min(draws, bench.draws), torch.complex128)
        self.task = cache(partial(task_for, self.network))
        self.options = peer.options(scenario, str(bench.device))
        self.warm: set[tuple] = set()

    def __call__(self, steps: int, settings: dict[str, float], starts: int = 1) -> Sample:
        if (shape := (starts, settings.get("memory"))) not in self.warm:  # Imports and compilation are not timed.
            self.warm.add(shape)
            self(1, settings, starts)
        call = partial(timed_design, self.peer.function, self.task(starts), steps, self.options | settings)
        sample, design = self.pinned.submit(call).result() if self.peer.uses_jax else call()
        ratio = over_best(self.bench, self.scenario, self.network, *within_limits(self.network, design))
        return sample | {"over best": ratio, "steps": steps}


def timed_design(function: str, task: Task | SurfaceTask, steps: int, options: dict[str, Any]) -> tuple[Sample, Design]:
    peer = resolve_name(f"{__package__}.{function}")
    with threadpool_limits(1, "blas"):  # Importing the peer may have loaded another BLAS.
        return timed(partial(peer, task, steps, **options))
