"""Numbers as people write them: a count as `1e3`, and a list that is too long to be meant. Imports no torch."""

import re
from typing import Any

MOST_VALUES = 1000
"""The longest list of powers or of x values."""

_COUNTS = (
    "realizations|seed|chunk_size|count|index|symbols|pairs|source_antennas|relay_antennas|destination_antennas|streams"
)
_SWEPT = r"(source_power_db|relay_power_db|values)"
_DECIMAL = r"\d+(?:\.\d*)?(?:[eE]\+?\d+)?"


def whole(value: Any) -> Any:
    """`value`, or each entry of a list, as an integer if it is a whole number."""
    if isinstance(value, list):
        return [whole(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**63 else value


def with_whole_counts(content: Any) -> Any:
    """The content of a config file, with integers for its counts."""
    if isinstance(content, list):
        return [with_whole_counts(item) for item in content]
    if not isinstance(content, dict):
        return content
    return {key: whole(x) if _names(_COUNTS, key) else with_whole_counts(x) for key, x in content.items()}


def spelled_out(argument: str) -> str:
    """A `KEY=VALUE` of the command line, with integers for its counts. Quoted text stays as it is."""

    def digits(number: re.Match[str]) -> str:
        return number[0] if number[0].isdigit() else str(whole(float(number[0])))

    def count(found: re.Match[str]) -> str:
        return found[1] + re.sub(_DECIMAL, digits, found[2]) if found[1] else found[0]

    numbers = rf"\[?{_DECIMAL}(?:, *{_DECIMAL})*(?=[],}}]|$)"
    return re.sub(rf"""'[^']*'|"[^"]*"|((?:^[\w.+]*\b(?:{_COUNTS})=)|\b(?:{_COUNTS}): *)({numbers})""", count, argument)


def check_length(key: str, length: int) -> None:
    """Refuse a list of powers or x values past the limit. Call it early: Hydra takes a minute over a long list."""
    if length > MOST_VALUES and _names(_SWEPT, key):
        raise ValueError(f"{key} has {length:,} values, and the limit is {MOST_VALUES:,}: take larger steps")


def _names(pattern: str, key: Any) -> bool:
    return re.fullmatch(pattern, str(key).rpartition(".")[2]) is not None
