"""The iterations after which a chunk keeps each draw's objective: all up to 16, and then eight for each doubling."""

import itertools
from collections.abc import Iterator

import numpy as np


def kept_iterations() -> Iterator[int]:
    """0, 1, ..., 16, 18, ..., 32, 36, ... Stored chunks rest on these: never change them."""
    iteration = 0
    while True:
        yield iteration
        iteration += 1 << max(iteration.bit_length() - 4, 0)


def thinned(history: np.ndarray) -> np.ndarray:
    """The kept columns of `(n, steps + 1)`. The last is the final value, which holds for all later iterations."""
    last = history.shape[1] - 1
    return history[:, [*itertools.takewhile(lambda i: i < last, kept_iterations()), last]].astype(np.float32)
