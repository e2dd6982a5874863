"""What a section yields."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

Row = dict[str, Any]


class Table(NamedTuple):
    """One without rows says in its note what was skipped."""

    title: str
    note: str
    rows: Sequence[Row] = ()


class Target(NamedTuple):
    """A figure beside the `limit` that it has to reach, and the `aim`. A `ceiling` is a limit to stay below."""

    what: str
    case: str
    value: float | None
    """None if there is nothing to compare, because our own call missed its goal."""
    limit: float
    aim: float | None = None
    unit: str = "x"
    lower_bound: bool = False
    ceiling: bool = False

    @property
    def verdict(self) -> str:
        sign = -1 if self.ceiling else 1
        if self.value is None or not sign * self.value >= sign * self.limit:
            return "not shown" if self.lower_bound and self.value is not None else "missed"
        return "aim met" if self.aim is not None and sign * self.value >= sign * self.aim else "met"


class Point(NamedTuple):
    """A mark on the plot of quality against time."""

    scenario: str
    contender: str
    milliseconds: float
    over_best: float


Finding = Table | Target | Point
Findings = Iterator[Finding]
