"""Checks of plain arguments, and the limits on a network's size."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

MAX_PAIRS = 256
MAX_USER_ANTENNAS = 256
MAX_RELAY_ANTENNAS = 4096


def check_integer(name: str, value: Any, least: int, most: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, int | Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} must be at most {most}, got {value}")


def check_nonnegative(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, got {value}")


def check_flag(name: str, value: Any) -> None:
    if isinstance(value, str) or value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_sizes(pairs: int, source_antennas: int, relay_antennas: int, destination_antennas: int) -> None:
    """Refuse a network that is empty or past the limits."""
    check_integer("pairs", pairs, 1, MAX_PAIRS)
    check_integer("source_antennas", source_antennas, 1, MAX_USER_ANTENNAS)
    check_integer("relay_antennas", relay_antennas, 1, MAX_RELAY_ANTENNAS)
    check_integer("destination_antennas", destination_antennas, 1, MAX_USER_ANTENNAS)
