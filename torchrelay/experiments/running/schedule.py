"""Cutting the draws that a run lacks into chunks, and the order in which they are solved."""

import heapq
from collections.abc import Iterator, Mapping, Sequence

import torch

from torchrelay.experiments.config.curve import Curve
from torchrelay.experiments.config.run_keys import Shard
from torchrelay.experiments.results.settings import Point
from torchrelay.solvers.gradient.solver import ProjectedGradient
from torchrelay.solvers.naive import Naive

_BATCHED_DRAWS = {"cpu": 1024, "cuda": 16384, "mps": 16384}
_SLOW_DRAWS = 8


def default_chunk_size(curve: Curve, shard: Shard, device: torch.device) -> int:
    """It never depends on timing, so that a command always forms the same batches."""
    if isinstance(curve.backend.solver, ProjectedGradient | Naive):
        return batch_size(curve, device)
    return max(1, min(_SLOW_DRAWS, len(shard.share(curve.realizations)) // _SLOW_DRAWS))


def batch_size(curve: Curve, device: torch.device) -> int:
    """The draws in a chunk of work that is done in batches."""
    return min(_BATCHED_DRAWS[device.type], curve.draws_at_once)


def in_turn(gaps: Mapping[Point, list[range]], sizes: Sequence[int]) -> Iterator[tuple[Point, range]]:
    """Yield the `gaps` in chunks of each curve's size.

    All curves advance together, so that the time left is estimated well and a solver that fails does so early.
    """

    def chunks(point: Point) -> Iterator[tuple[Point, range]]:
        size = sizes[point.curve]
        return ((point, gap[first : first + size]) for gap in gaps[point] for first in range(0, len(gap), size))

    return heapq.merge(*map(chunks, gaps), key=lambda chunk: (chunk[1].start, chunk[0]))
