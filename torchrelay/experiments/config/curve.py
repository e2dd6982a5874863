"""One curve of a run, read and checked: a backend on a scenario and a source of channels, at each of its powers."""

import functools
import os
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchrelay.channels.positions import geometry
from torchrelay.experiments.config import schema
from torchrelay.experiments.config.backend import Backend, read_backend
from torchrelay.experiments.config.curve_list import CurveKeys
from torchrelay.experiments.config.groups import Group, read_group
from torchrelay.experiments.config.network import (
    ChannelFile,
    Channels,
    Draws,
    FileLoader,
    Scenario,
    read_channels,
    read_scenario,
)
from torchrelay.experiments.errors import error_context
from torchrelay.experiments.results.settings import CurveSettings, Values, dotted, nested
from torchrelay.model.network import Network
from torchrelay.model.solution import Solution
from torchrelay.scoring.ber import check_detection
from torchrelay.scoring.bound import lower_bound
from torchrelay.scoring.metrics import rescored
from torchrelay.solvers.conic.base import ConicSolver
from torchrelay.solvers.solve import solve

_ENTRIES_AT_ONCE = 2**24
_USUAL_SNR_DB = -30, 60
_TRIAL_DRAWS = 8


@dataclass(frozen=True)
class Curve:
    """In a run with an `x.key`, each x value of a curve is a curve of its own, with the same label."""

    keys: CurveKeys  # As the config gives them.
    groups: Mapping[str, Group[Any]]  # As they are in effect.
    settings: CurveSettings  # As the folder records them.
    realizations: int  # The job's, or fewer if the curve's channel file has no more.
    scenario: Scenario
    channels: Channels
    backend: Backend

    @functools.cached_property
    def draws_at_once(self) -> int:
        """The most draws whose channels and relay matrices fit comfortably in memory."""
        sizes = self.scenario.sizes
        direct = self.channels.direct_loss_db is not None or self.channels.keys.in_effect.get("direct") is not None
        links = direct * sizes.pairs**2 * max(sizes.sources) * max(sizes.destinations)
        return max(1, _ENTRIES_AT_ONCE // (self.scenario.entries + links))

    def network(self, draws: range, point: int, device: torch.device | str = "cpu") -> Network:
        """The true network at the curve's pair of powers number `point`."""
        return self.scenario.network(self.channels.true(draws), self.settings.points[point], device)

    def networks(self, draws: range, point: int, device: torch.device | str = "cpu") -> tuple[Network, Network]:
        """The true network, and the one that the solver is given. As a rule they are one object."""
        true, powers = self.channels.true(draws), self.settings.points[point]
        network = self.scenario.network(true, powers, device)
        estimated = self.channels.estimate(true, draws, self.backend.robust)
        believed = network if estimated is None else self.scenario.network(estimated, powers, device)
        if (phases := self.channels.fixed_phases(draws)) is None:
            return network, believed
        # A fixed surface is part of the direct links. One element that reaches nobody stands in for it.
        H, G, topology = believed.H, believed.G, believed.topology
        links = torch.einsum("nkdr,nr,njrs->nkjds", G, phases.to(device), H)
        folded = Draws(
            [H[:, k, :1, :antennas] for k, antennas in enumerate(topology.tx_antennas)],
            [0 * G[:, k, :antennas, :1] for k, antennas in enumerate(topology.rx_antennas)],
            links if believed.direct is None else believed.direct + links,
        )
        return network, Scenario({**self.scenario.keys, "relay_block_size": 1}).network(folded, powers, device)

    def applied(self, solution: Solution, network: Network, draws: range) -> Solution:
        """What becomes of the solver's design in the true `network`, with any fixed surface in its place."""
        if (phases := self.channels.fixed_phases(draws)) is not None:
            blocks = network.topology.in_blocks(phases.to(solution.F.device).unsqueeze(-1))
            solution = replace(solution, F=blocks.squeeze(-1).diag_embed())
        return rescored(network, solution)


def read_curve(
    keys: CurveKeys,
    stored: Values | None,
    old: Collection[Curve],
    keys_set: Collection[str],
    files: FileLoader,
    run: schema.Config,
) -> Curve:
    """Check a curve's keys. A folder's `stored` settings, or else its `old` curves, supply those not in `keys_set`."""
    supplied = nested(stored or _inherit_values(keys, old))

    def read(group: str, reader: Any) -> Group[Any]:
        names = {key.split(".")[1] for key in keys_set if key.startswith(f"{group}.")}
        if group == "backend":
            # Its config holds no defaults, so all that it has was set. Any other key was meant for another backend.
            names = set(keys.groups[group])
        return read_group(reader, keys.groups[group], supplied.get(group), names, whole=bool(stored))

    channels = read("channels", read_channels)
    file = files.load(channels.value) if "path" in channels.value.options else None
    if file:
        _check_file(keys, file)
    scenario = read("scenario", functools.partial(read_scenario, file_sizes=file.sizes if file else None))
    groups = {"channels": channels, "scenario": scenario, "backend": read("backend", read_backend)}
    if not file:
        scenario.value.sizes.check()
    if scenario.value.keys["two_way"] and channels.value.call is geometry and channels.in_effect.get("direct"):
        raise ValueError("direct links are for one-way networks: set channels.direct=null")

    recorded = dotted({name: group.recorded for name, group in groups.items()})
    implied = dotted({name: group.implied for name, group in groups.items()})
    settings = CurveSettings(keys.label, recorded | ({"channels.sha256": file.sha256} if file else {}), implied, keys.x)
    realizations = min(run.realizations, file.count) if file else run.realizations
    source = Channels(channels, file, scenario.value, run.seed, files.dtype)
    return Curve(keys, groups, settings, realizations, scenario.value, source, groups["backend"].value)


def _check_file(keys: CurveKeys, file: ChannelFile) -> None:
    if keys.groups["channels"].get("sha256") not in (None, file.sha256):
        raise ValueError(f"{file.name} has other content than the stored run had: channels.sha256=null takes it anyway")
    for name, size in file.sizes._asdict().items():
        if f"scenario.{name}" in keys.demanded and (asked := schema.to_numbers(keys.groups["scenario"][name])) != size:
            raise ValueError(f"scenario.{name} is {asked}, but {file.name} sets it to {size}")


def _inherit_values(new: CurveKeys, old: Collection[Curve]) -> Values:
    """What a folder supplies to a new curve or x value: that which it supplied to the `old` ones alike."""
    own = [curve for curve in old if curve.keys.label == new.label]
    values: dict[str, Any] = {}
    for group, given in new.groups.items():
        kept = {key for curve in own or old for key in curve.groups[group].kept}
        if group == "backend" and not own:
            kept &= {"weights"}  # Solvers share no options.
        for key in kept:
            free = [c.groups[group].in_effect for c in own or old if f"{group}.{key}" not in c.keys.demanded]
            found = [in_effect[key] for in_effect in free if key in in_effect]
            if found and found.count(found[0]) == len(found):
                values |= dotted({group: {key: found[0], "_target_": given.get("_target_")}})
    return values


def check_memory(curve: Curve, draws: int) -> None:
    """Refuse a chunk of so many draws that cannot fit. The estimates are low, so that all that would run does."""
    sizes, memory, itemsize = curve.scenario.sizes, physical_memory(), curve.channels.dtype.itemsize
    channels = 2 * curve.scenario.entries * itemsize  # As drawn, and in unit form.
    streams = curve.scenario.keys["streams"] or min(sizes.sources + sizes.destinations)
    links = sizes.pairs**2 * max(sizes.destinations) * (streams if isinstance(streams, int) else 1)
    for what, needed, remedy in (
        ("one draw", channels + links * itemsize, "take fewer pairs or antennas"),
        (f"a chunk of {draws:,} draws", draws * channels, "lower chunk_size or leave it out"),
    ):
        if memory and needed > memory:
            amounts = f"at least {needed / 2**30:,.0f} GiB of memory, and this machine has {memory / 2**30:,.0f}"
            raise ValueError(f"{what} needs {amounts}: {remedy}")


def physical_memory() -> int | None:
    """In bytes, where the system tells."""
    try:
        return max(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), 0) or None
    except (AttributeError, ValueError, OSError):
        return None


def try_out(curve: Curve, run: schema.Config) -> None:
    """Without solving, raise if the channels, the solver, the detector or the bound refuse the curve."""
    draws, backend = range(min(_TRIAL_DRAWS, curve.draws_at_once, curve.realizations)), curve.backend
    network, believed = curve.networks(draws, 0)
    _check_structure(curve, network)
    with error_context(_keys_beyond_the_paper(curve)):
        solve(believed[:0], backend.solver, **backend.keywords(network))
    if isinstance(backend.solver, ConicSolver):
        backend.solver.checked_size(backend.problem(network))
    if run.ber.symbols:
        check_detection(run.ber.modulation, run.ber.detector, max(network.streams))
    if run.bound:
        with error_context("bound=true"):
            lower_bound(network[:0])
    _warn_of_unusual_snr(curve, network)


def _check_structure(curve: Curve, network: Network) -> None:
    surface, file = curve.scenario.keys["surface"], curve.channels.file
    if surface == "absent" and network.direct is None:
        raise ValueError("scenario.surface=absent leaves only direct links, and these channels have none")
    if surface != "optimized" and curve.backend.robust:
        raise ValueError(f"backend.robust cannot design for scenario.surface={surface}: set it to false for this curve")
    if file and file.sizes.pairs > 1 and not network.two_way and file.has_one_source != network.base_station:
        doubt = (
            "has an H for each pair, yet they share one power: for an uplink, set scenario.base_station=false"
            if network.base_station
            else "has one H for all pairs, yet each has its own power: for a downlink, set scenario.base_station=true"
        )
        warnings.warn(f"{file.name} {doubt}", stacklevel=2)


def _keys_beyond_the_paper(curve: Curve) -> str | None:
    """Those that the solver may refuse, which it does by the names that they have in `Network`."""
    channels, honours = curve.channels, curve.backend.solver.honours
    wanted = {
        "scenario.per_antenna": curve.scenario.keys["per_antenna"] and "relay_antenna_power" not in honours,
        "channels.direct": channels.keys.in_effect.get("direct") is not None and "direct" not in honours,
        "channels.direct_loss_db": channels.direct_loss_db is not None and "direct" not in honours,
        "backend.robust": curve.backend.robust and channels.error_db is not None and "h_error_variance" not in honours,
    }
    return ", ".join(key for key, refused in wanted.items() if refused) or None


def _warn_of_unusual_snr(curve: Curve, network: Network) -> None:
    noise_db, relay_noise_db = curve.scenario.keys["noise_db"], curve.scenario.keys["relay_noise_db"]
    source_db, relay_db = map(max, zip(*curve.settings.points, strict=True))

    def gain(X: torch.Tensor) -> torch.Tensor:
        return X.to(torch.complex128).abs().square().mean((-2, -1)).flatten(1).amax(-1)

    H, G = gain(network.H), gain(network.G)
    hops = {"first hop": (H, source_db - relay_noise_db), "second hop": (G, relay_db - noise_db)}
    if network.passive:  # It has no hops of its own, and at best its elements add in phase.
        direct = 0 if network.direct is None else gain(network.direct)
        hops = {"whole link": (H * G * network.H.shape[-2] ** 2 + direct, source_db - noise_db)}
    for hop, (gains, above_noise_db) in hops.items():
        snr = 10 * float(gains.nanmedian().log10()) + above_noise_db
        if snr < _USUAL_SNR_DB[0] or snr > _USUAL_SNR_DB[1]:
            warnings.warn(
                f"the {hop}'s SNR is {snr:.0f} dB for one antenna at the highest power: "
                f"check that scenario.noise_db ({noise_db:g}) and the powers suit the channels' units",
                stacklevel=2,
            )
