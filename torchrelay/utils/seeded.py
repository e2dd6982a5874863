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


_ROUNDS = 10
_MULTIPLIERS = 0xD2E7470EE14C6C93, 0xCA5A826395121157
_KEY_STEPS = 0x9E3779B97F4A7C15, 0xBB67AE8584CAA73B
_HALF = 2**32 - 1


def philox_words(key: int, counter: int, count: int, device: torch.device) -> Tensor:
    """`(count, 4)`: the words of the `count` counters that follow `counter`, as int64 with the same bits."""
    first, second, third, fourth = (_signed(counter >> 64 * place) for place in range(4))
    low = torch.arange(1, count + 1, device=device) + first
    carry = (low >= 0) & (first < 0)
    multiplied = torch.stack([low, torch.full_like(low, third)])
    others = torch.stack([carry + second, torch.full_like(low, fourth)])

    def column(numbers: list[int]) -> Tensor:
        return torch.tensor(list(map(_signed, numbers)), device=device).view(-1, 2, 1)

    keys = column([(key >> 64 * i) + turn * step for turn in range(_ROUNDS) for i, step in enumerate(_KEY_STEPS)])
    (factor,) = column(list(_MULTIPLIERS))
    for turn_key in keys:
        multiplied, others = (
            _high_product(multiplied, factor).flip(0) ^ others ^ turn_key,
            (multiplied * factor).flip(0),
        )
    return torch.stack([multiplied[0], others[0], multiplied[1], others[1]], 1)


def top_bits(words: Tensor, bits: int) -> Tensor:
    """The `bits` highest bits of each word, as a number that is not negative."""
    return (words >> (64 - bits)) & (2**bits - 1)


def _high_product(a: Tensor, b: Tensor) -> Tensor:
    """The upper 64 bits of the unsigned product."""
    a_low, a_high, b_low, b_high = a & _HALF, top_bits(a, 32), b & _HALF, top_bits(b, 32)
    middle = a_high * b_low + top_bits(a_low * b_low, 32)
    return a_high * b_high + top_bits(middle, 32) + top_bits(a_low * b_high + (middle & _HALF), 32)


def _signed(number: int) -> int:
    return (number + 2**63) % 2**64 - 2**63
