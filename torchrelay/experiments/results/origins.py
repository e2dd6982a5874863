"""How each stretch of a run's draws was solved: by which revision of its solver, and with which kernel."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Origin:
    """The facts about how draws were solved that may change between the commands on one folder.

    To record another, add a field here and fill it in `running/measure.py`: chunks and `run.json` follow. It is a
    number or text, its default is what holds for chunks that lack it, and None is not written.
    """

    revision: int = 1
    kernel: str | None = None

    @staticmethod
    def from_facts(facts: Mapping[str, Any]) -> "Origin":
        return Origin(**{name: facts[name] for name in Origin.names() if name in facts})

    @staticmethod
    def names() -> tuple[str, ...]:
        return tuple(field.name for field in fields(Origin))

    def facts(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}


class Stretch(NamedTuple):
    """Consecutive draws of one curve at one pair of powers."""

    draws: range
    origin: Origin


def overlap(a: range, b: range) -> range:
    return range(max(a.start, b.start), min(a.stop, b.stop))


def spliced(old: Iterable[Stretch], span: range, new: Iterable[Stretch]) -> list[Stretch]:
    """Put `new` in place of what `old` says about `span`, and join neighbours of one origin."""
    pieces = list(new)
    for draws, origin in old:
        outside = range(draws.start, min(draws.stop, span.start)), range(max(draws.start, span.stop), draws.stop)
        pieces += [Stretch(part, origin) for part in outside if part]
    joined: list[Stretch] = []
    for draws, origin in sorted(pieces, key=lambda piece: piece.draws.start):
        follows = joined and (joined[-1].draws.stop, joined[-1].origin) == (draws.start, origin)
        joined.append(Stretch(range(joined.pop().draws.start, draws.stop) if follows else draws, origin))
    return joined
