"""Taking over a folder's values for the keys that the user has not set, so that a run goes on as it began."""

import json
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from torchrelay.experiments.config.earlier_releases import earlier_values
from torchrelay.experiments.results.settings import Values, as_stored, without

T = TypeVar("T")


@dataclass(frozen=True)
class Reading(Generic[T]):
    """A group of keys, checked.

    Attributes:
        value: The typed value that they give.
        in_effect: All the group's keys, with defaults filled in.
        defaults: The default of each key whose value a folder may supply.
        owners: The names that the group has in the table of earlier releases.
        may_change: The keys that do not decide the numbers. No folder records or supplies them.
    """

    value: T
    in_effect: Values
    defaults: Values
    owners: tuple[str, ...]
    may_change: tuple[str, ...] = ()


@dataclass(frozen=True)
class Settled(Generic[T]):
    """A group of keys as a folder has left them.

    Attributes:
        value: The typed value.
        in_effect: As in `Reading`.
        recorded: The part of that which decides the numbers.
        implied: What a folder that does not record a key was run with.
        kept: The values that the folder supplied in place of others.
    """

    value: T
    in_effect: Values
    recorded: Values
    implied: Values
    kept: Values


def settle(
    read: Callable[[Values], Reading[T]], given: Values, stored: Values | None, keys_set: Collection[str]
) -> Settled[T]:
    """Read the `given` keys, with a folder's `stored` values for those that are not in `keys_set`.

    A key that is set stays as it is, and the folder refuses the job later if it differs.
    """
    same_target = stored is not None and stored.get("_target_") == given.get("_target_")
    kept: dict[str, Any] = {}
    while True:  # One key's default may follow another key, as the relay's noise does.
        keys = {**given, **kept}
        reading = read(keys)
        recorded = as_stored(without(reading.in_effect, *reading.may_change))
        implied = _implied(reading, keys, recorded)
        folder = {**implied, **stored} if stored is not None and same_target else {}
        more = {
            key: value
            for key, value in without(folder, *keys_set, *kept, *reading.may_change).items()
            if key in reading.defaults and (key not in recorded or recorded[key] != value) and _is_inert(value)
        }
        if not more:
            return Settled(reading.value, as_stored(reading.in_effect), recorded, implied, kept)
        kept |= more


def _implied(reading: Reading[Any], given: Values, recorded: Values) -> dict[str, Any]:
    defaults = as_stored(reading.defaults)
    changed = {key: defaults.get(key) for key, value in given.items() if defaults.get(key) != value}
    implied = {**recorded, **changed, **as_stored(earlier_values(reading.owners))}
    return {key: implied[key] for key in recorded}


def _is_inert(value: Any) -> bool:
    """False for what Hydra would import or evaluate: a folder from someone else must not choose the code to run."""
    text = json.dumps(value)
    return '"_target_"' not in text and "${" not in text
