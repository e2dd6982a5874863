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
from torchrelay.utils.philox import philox_words, top_bits

_WORDS_PER_COUNTER = 4
_PHASE_BITS = 24
_HOST = torch.device("cpu")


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
    DIRECT = 9
    FIRST_SLOT_NOISE = 16
    UPLINK_ERROR = 17


def check_seed(seed: Any, first: Any) -> None:
    check_integer("seed", seed, 0, 2**64 - 1)
    check_integer("first", first, 0, 2**63 - 1)


@dataclass(frozen=True)
class Stream:
    """Samples for a range of draws, `(draws, count)`. Streams that differ in any field but `device` are independent.

    `part` numbers the pieces of a draw that is too long to hold at once.
    """

    seed: int
    purpose: Purpose
    user: int = 0
    part: int = 0
    device: torch.device = _HOST

    def words(self, draws: range, count: int) -> Tensor:
        """Random bits, 64 in each int64."""
        stride = -(-count // _WORDS_PER_COUNTER)
        key = int(self.seed) | int(self.purpose) << 64 | self.user << 96
        counter, shape = draws.start * stride | self.part << 128, (len(draws), stride * _WORDS_PER_COUNTER)
        if self.device.type != "cpu":
            return philox_words(key, counter, len(draws) * stride, self.device).view(shape)[:, :count]
        return torch.from_numpy(np.random.Philox(key=key, counter=counter).random_raw(shape).view(np.int64))[:, :count]

    def uniform(self, draws: range, count: int) -> NDArray[np.float64]:
        """Uniform on [0, 1)."""
        return top_bits(self.words(draws, count), 53).numpy() * 2.0**-53

    def normal(self, draws: range, count: int) -> Tensor:
        """Circular complex Gaussian of variance 1, in complex128, by Box-Muller from one word each."""
        words = self.words(draws, count)
        high, low = top_bits(words, 64 - _PHASE_BITS).double(), (words & (2**_PHASE_BITS - 1)).double()
        radius = high.add_(0.5).mul_(2.0 ** (_PHASE_BITS - 64)).log_().neg_().sqrt_()
        phase = low.mul_(math.tau / 2**_PHASE_BITS)
        return torch.complex(phase.cos().mul_(radius), phase.sin_().mul_(radius))
