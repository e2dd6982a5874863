"""Random numbers addressed by seed and draw index.

Each stream is a Philox-4x64 sequence keyed by `(seed, purpose, user)`, in which draw i owns a fixed run of counters.
Only the generator's raw words are used, since NumPy keeps those, unlike its distributions, the same in every release.
Published results rest on these numbers: never change a purpose's code or the way words become samples.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrelay.utils.checks import check_integer

_WORDS_PER_COUNTER = 4
_PHASE_BITS = 24


class Purpose(IntEnum):
    H = 0
    G = 1
    H_DIRECTION = 2
    G_DIRECTION = 3
    H_ERROR = 4
    G_ERROR = 5
    SYMBOLS = 6
    RELAY_NOISE = 7
    DESTINATION_NOISE = 8


def check_seed(seed: Any, first: Any) -> None:
    check_integer("seed", seed, 0, 2**64 - 1)
    check_integer("first", first, 0, 2**63 - 1)


@dataclass(frozen=True)
class Stream:
    """Samples for a range of draws, `(draws, count)`, on the CPU. Streams that differ in any field are independent.

    `part` numbers the pieces of a draw that is too long to hold at once.
    """

    seed: int
    purpose: Purpose
    user: int = 0
    part: int = 0

    def words(self, draws: range, count: int) -> NDArray[np.uint64]:
        stride = -(-count // _WORDS_PER_COUNTER)
        key = int(self.seed) | int(self.purpose) << 64 | self.user << 96
        generator = np.random.Philox(key=key, counter=draws.start * stride | self.part << 128)
        return generator.random_raw((len(draws), stride * _WORDS_PER_COUNTER))[:, :count]

    def uniform(self, draws: range, count: int) -> NDArray[np.float64]:
        """Uniform on [0, 1)."""
        return (self.words(draws, count) >> 11) * 2.0**-53

    def normal(self, draws: range, count: int) -> Tensor:
        """Circular complex Gaussian of variance 1, in complex128, by Box-Muller from one word each."""
        words = self.words(draws, count)
        high, low = (torch.from_numpy(x.view(np.int64)).double() for x in (words >> _PHASE_BITS, words & 0xFFFFFF))
        radius = high.add_(0.5).mul_(2.0 ** (_PHASE_BITS - 64)).log_().neg_().sqrt_()
        phase = low.mul_(math.tau / 2**_PHASE_BITS)
        return torch.complex(phase.cos().mul_(radius), phase.sin_().mul_(radius))
