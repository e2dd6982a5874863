"""The Philox-4x64 generator in torch's integers, so that a device can draw the very words that NumPy gives the host."""

import torch
from torch import Tensor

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
