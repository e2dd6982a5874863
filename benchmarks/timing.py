"""Timing calls so that a change in the machine's speed favours none of them."""

import gc
import math
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from statistics import median
from typing import TypeVar

import torch

Sample = dict[str, float]
"""The figures of one turn: its `seconds`, and whatever else is of interest."""

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


def timed(call: Callable[[], Value], fill: float = 0) -> tuple[Sample, Value]:
    """Return the mean `seconds` of as many calls as fill `fill` seconds, the `cores` kept busy, and the result."""
    gc.freeze()  # Or a contender that makes many objects pays for collecting among those of the others.
    _wait()
    start, busy, calls = time.perf_counter(), time.process_time(), 0
    while not calls or time.perf_counter() - start < fill:
        result, calls = call(), calls + 1
        _wait()
    seconds, busy = time.perf_counter() - start, time.process_time() - busy
    gc.unfreeze()
    return {"seconds": seconds / calls, "cores": busy / seconds}, result


def in_turns(
    contenders: Mapping[Key, Callable[[], Sample]],
    rounds: int,
    patience: float = math.inf,
    earlier: Mapping[Key, Sample] | None = None,
) -> dict[Key, Sample]:
    """Run the contenders one after another, `rounds` times, and return the median of each figure.

    A contender sits out once its samples add up to `patience` seconds. An `earlier` sample counts as one of them.
    The least time would favour short calls, which fit between the machine's slow spells.
    """
    samples = {key: [earlier[key]] if earlier and key in earlier else [] for key in contenders}
    for _ in range(rounds):
        for key, turn in contenders.items():
            if not samples[key] or sum(sample["seconds"] for sample in samples[key]) < patience:
                samples[key].append(turn())
    return {key: {name: median(s[name] for s in own) for name in own[0]} for key, own in samples.items()}


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _wait() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
