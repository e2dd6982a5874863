"""Converting powers to and from decibels."""

import math
from typing import Any

import numpy as np
from torch import Tensor


def from_db(decibels: Any) -> Any:
    """Return `10 ** (decibels / 10)`: a float for a number, a tensor for a tensor, else a NumPy array.

    >>> from_db(20)
    100.0
    """
    if not isinstance(decibels, Tensor | int | float):
        decibels = np.asarray(decibels)
    return 10.0 ** (decibels / 10)


def to_db(power: Any) -> Any:
    """Return `10 log10(power)`: a float for a number, a tensor for a tensor, else a NumPy array.

    >>> to_db(100)
    20.0
    """
    if isinstance(power, Tensor):
        return 10 * power.log10()
    if isinstance(power, int | float):
        if power < 0:
            raise ValueError(f"power must not be negative, got {power}")
        return 10 * math.log10(power) if power else -math.inf
    return 10 * np.log10(power)
