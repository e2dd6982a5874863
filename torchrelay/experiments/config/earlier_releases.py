"""How earlier releases behaved where today's has a key that they lacked, so that their folders go on as they began."""

from collections.abc import Iterable
from typing import Any

BEFORE_THE_KEY_EXISTED: dict[str, Any] = {
    "x.key": None,
    "ber.streams": "solver",
    "scenario.per_antenna": False,
    "backend.robust": False,
    "channels.pairs": None,
    "channels.direct_name": None,
    "channels.direct_loss_db": None,
}
"""For each key that a release has added, the value that gives the behaviour from before it.

Name a config key in full, as in `"scenario.KEY": False`, and a solver's field by the class that has it, as in
`"ProjectedGradient.FIELD": 0`. A key that is not listed counts as having had its default. A default that changes
needs no entry, since folders record the values that they ran with.
"""


def earlier_values(owners: Iterable[str]) -> dict[str, Any]:
    """The entries of these groups or classes, by the rest of their keys. The owner `""` gets all, in full."""
    prefixes = [f"{owner}." if owner else "" for owner in owners]
    entries = BEFORE_THE_KEY_EXISTED.items()
    return {key.removeprefix(prefix): x for prefix in prefixes for key, x in entries if key.startswith(prefix)}
