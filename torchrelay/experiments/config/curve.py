"""One curve of a run: one backend on one scenario and one source of channels, at each of its powers.

In a run with an `x.key`, each x value of a curve is a curve of its own, with the same label.
"""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from torchrelay.experiments.config.backend import Backend, read_backend
from torchrelay.experiments.config.channel_files import ChannelFile, FileLoader
from torchrelay.experiments.config.channels import ChannelModel, Channels, read_channels
from torchrelay.experiments.config.curve_list import CurveKeys
from torchrelay.experiments.config.resuming import Settled, settle
from torchrelay.experiments.config.scenario import Scenario, read_scenario
from torchrelay.experiments.results.settings import CurveSettings, Powers, Values, X, dotted, first_number, nested
from torchrelay.model.network import Network

_ENTRIES_AT_ONCE = 2**24


@dataclass(frozen=True)
class Curve:
    """`realizations` is the job's, or fewer if the curve's channel file has no more."""

    label: str
    x: X | None
    points: tuple[Powers, ...]
    realizations: int
    scenario: Scenario
    channels: Channels
    backend: Backend

    @property
    def name(self) -> str:
        return name_of(self.label, self.x)

    @property
    def file(self) -> ChannelFile | None:
        return self.channels.source if isinstance(self.channels.source, ChannelFile) else None

    @functools.cached_property
    def draws_at_once(self) -> int:
        """The most draws whose channels and relay matrices fit comfortably in memory."""
        sizes, direct = self.scenario.sizes, self.channels.choice.direct_loss_db is not None
        links = direct * sizes.pairs**2 * max(sizes.sources) * max(sizes.destinations)
        return max(1, _ENTRIES_AT_ONCE // (sizes.entries + links))

    def network(self, draws: range, powers: Powers, device: torch.device | str = "cpu") -> Network:
        """The true one."""
        return self.scenario.network(self.channels.true(draws), powers, device)

    def networks(self, draws: range, powers: Powers, device: torch.device | str = "cpu") -> tuple[Network, Network]:
        """The true one, and the one that the solver is given. Without a channel error they are one object."""
        true = self.channels.true(draws)
        network = self.scenario.network(true, powers, device)
        estimated = self.channels.estimated(true, draws, self.backend.robust)
        return network, network if estimated is None else self.scenario.network(estimated, powers, device)


def name_of(label: str, x: X | None) -> str:
    """How messages refer to a curve."""
    return f"curve {label!r}" + ("" if x is None else f" at x={first_number(x):g}")


class CurveReading(NamedTuple):
    """A curve, what its folder records of it, and the keys of each group that it was made from."""

    curve: Curve
    settings: CurveSettings
    groups: Mapping[str, Settled[Any]]


def read_curve(
    keys: CurveKeys,
    stored: Values | None,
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
        return settle(read, keys.groups[group], nested(stored).get(group) if stored else None, names)

    channels = settled("channels", read_channels)
    target = channels.value.target
    file = files.load(target) if "path" in target.options else None
    if file:
        _check_file(keys, file)
    scenario = settled("scenario", functools.partial(read_scenario, file_sizes=file.sizes if file else None))
    groups = {"channels": channels, "scenario": scenario, "backend": settled("backend", read_backend)}

    recorded = dotted({name: group.recorded for name, group in groups.items()})
    implied = dotted({name: group.implied for name, group in groups.items()})
    settings = CurveSettings(keys.label, recorded | ({"channels.sha256": file.sha256} if file else {}), implied, keys.x)
    sizes, dtype = scenario.value.sizes, files.dtype
    curve = Curve(
        keys.label,
        keys.x,
        tuple(settings.points),
        min(realizations, file.count) if file else realizations,
        scenario.value,
        Channels(file or ChannelModel(target, sizes, seed, dtype), channels.value, sizes, seed, dtype),
        groups["backend"].value,
    )
    if not file:
        sizes.check()
    return CurveReading(curve, settings, groups)


def _check_file(keys: CurveKeys, file: ChannelFile) -> None:
    if keys.groups["channels"].get("sha256") not in (None, file.sha256):
        raise ValueError(f"{file.name} has other content than the stored run had: channels.sha256=null takes it anyway")
    for name, size in file.sizes._asdict().items():
        if f"scenario.{name}" in keys.demanded and (asked := keys.groups["scenario"][name]) != size:
            raise ValueError(f"scenario.{name} is {asked}, but {file.name} sets it to {size}")
