"""Reading all curves of a job, each with the values that its folder supplies."""

from collections.abc import Callable, Sequence
from typing import Any

from torchrelay.experiments.config.channel_files import FileLoader
from torchrelay.experiments.config.curve import CurveReading, name_of, read_curve
from torchrelay.experiments.config.curve_list import CurveKeys
from torchrelay.experiments.config.run_keys import RunKeys
from torchrelay.experiments.errors import about
from torchrelay.experiments.results.progress import checking
from torchrelay.experiments.results.settings import Settings, Values, dotted

_Stored = list[tuple[CurveKeys, CurveReading]]


def read_curves(
    listed: Sequence[CurveKeys],
    folder: Settings | None,
    keys_set: Callable[[tuple[str, ...]], set[str]],
    files: FileLoader,
    run: RunKeys,
    named: bool,
) -> list[CurveReading]:
    """`keys_set` tells what the user has set, given a curve's switches. Errors have the curve's name if `named`."""
    stored = [folder.values_of(keys.label, keys.x) if folder else None for keys in listed]
    readings: dict[int, CurveReading] = {}
    old: _Stored = []
    with checking(len(listed)) as progress:
        for index in sorted(range(len(listed)), key=lambda index: stored[index] is None):
            keys = listed[index]
            with about(name_of(keys.label, keys.x) if named else None):
                values, own = stored[index] or _inherited(keys, old), keys_set(keys.switches) | keys.demanded
                readings[index] = read_curve(keys, values, own, files, run.seed, run.realizations)
            if stored[index]:
                old.append((keys, readings[index]))
            progress.update()
    return [readings[index] for index in range(len(listed))]


def _inherited(new: CurveKeys, old: _Stored) -> Values:
    """What the folder supplies to a new curve or x value: that which it supplied to the others alike."""
    own = [(keys, reading) for keys, reading in old if keys.label == new.label]
    values: dict[str, Any] = {}
    for group, given in new.groups.items():
        kept = {key for _, reading in own or old for key in reading.groups[group].kept}
        if group == "backend" and not own:
            kept &= {"weights"}  # Solvers share no options.
        for key in kept:
            free = [r.groups[group].in_effect for keys, r in own or old if f"{group}.{key}" not in keys.demanded]
            found = [in_effect[key] for in_effect in free if key in in_effect]
            if found and found.count(found[0]) == len(found):
                values |= dotted({group: {key: found[0], "_target_": given.get("_target_")}})
    return values
