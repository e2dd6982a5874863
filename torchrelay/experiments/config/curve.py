"""One curve of a run: one backend on one scenario and one source of channels, at each of its powers."""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from torchrelay.experiments.config.backend import Backend, read_backend
from torchrelay.experiments.config.channels import ChannelFile, ChannelModel, Channels, FileLoader, read_channels
from torchrelay.experiments.config.curve_list import CurveKeys
from torchrelay.experiments.config.resuming import Settled, settle
from torchrelay.experiments.config.scenario import Scenario, read_scenario
from torchrelay.experiments.results.settings import CurveSettings, Powers, dotted, nested

_ENTRIES_AT_ONCE = 2**24


@dataclass(frozen=True)
class Curve:
    """`realizations` is the job's, or fewer if the curve's channel file has no more."""

    label: str
    points: tuple[Powers, ...]
    realizations: int
    scenario: Scenario
    channels: Channels
    backend: Backend

    @property
    def file(self) -> ChannelFile | None:
        return self.channels.true if isinstance(self.channels.true, ChannelFile) else None

    @functools.cached_property
    def draws_at_once(self) -> int:
        """The most draws whose channels and relay matrices fit comfortably in memory."""
        first = self.scenario.network(*self.channels.true(range(1)), self.points[0])
        return max(1, _ENTRIES_AT_ONCE // (first.H.numel() + first.G.numel() + first.H.shape[-2] ** 2))


class CurveReading(NamedTuple):
    """A curve, what its folder records of it, and the keys of each group that it was made from."""

    curve: Curve
    settings: CurveSettings
    groups: Mapping[str, Settled[Any]]


def read_curve(
    keys: CurveKeys,
    stored: CurveSettings | None,
    keys_set: Collection[str],
    files: FileLoader,
    seed: int,
    realizations: int,
) -> CurveReading:
    """Check a curve's keys. A folder's `stored` settings supply those that are not in `keys_set`."""

    def settled(group: str, read: Any) -> Settled[Any]:
        names = {key.split(".")[1] for key in keys_set if key.startswith(f"{group}.")}
        if group == "backend":
            # Its config holds no defaults, so all that it has was set. Any other key was meant for another backend.
            names = set(keys.groups[group])
        return settle(read, keys.groups[group], nested(stored.values).get(group, {}) if stored else None, names)

    channels = settled("channels", read_channels)
    target, error_db = channels.value
    file = files.load(target) if "path" in target.options else None
    if file:
        _check_sizes(keys, file)
    scenario = settled("scenario", functools.partial(read_scenario, file_sizes=file.sizes if file else None))
    groups = {"channels": channels, "scenario": scenario, "backend": settled("backend", read_backend)}

    recorded = dotted({name: group.recorded for name, group in groups.items()})
    implied = dotted({name: group.implied for name, group in groups.items()})
    settings = CurveSettings(keys.label, recorded | ({"channels.sha256": file.sha256} if file else {}), implied)
    curve = Curve(
        keys.label,
        tuple(settings.points),
        min(realizations, file.count) if file else realizations,
        scenario.value,
        Channels(file or ChannelModel(target, scenario.value.sizes, seed, files.dtype), error_db, seed),
        groups["backend"].value,
    )
    return CurveReading(curve, settings, groups)


def _check_sizes(keys: CurveKeys, file: ChannelFile) -> None:
    for name, size in file.sizes._asdict().items():
        if f"scenario.{name}" in keys.demanded and (asked := keys.groups["scenario"][name]) != size:
            raise ValueError(f"scenario.{name} is {asked}, but {file.name} sets it to {size}")
