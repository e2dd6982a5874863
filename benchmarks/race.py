"""A race to the goal of `benchmarks.goal`: finding each contender's effort, timing all in turns, and comparing two."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import cache, partial
from typing import Any, NamedTuple

import torchrelay as tr
from benchmarks.bench import Bench
from benchmarks.findings import Row, Target
from benchmarks.goal import GOAL, least_effort, over_best
from benchmarks.peers.roster import Peer
from benchmarks.peers.runner import Runner
from benchmarks.scenarios import Scenario
from benchmarks.timing import Sample, in_turns, timed

_FIRST_EFFORT, _MOST_EFFORT = 64, 2000  # ours, as 1 over the tolerance
_ROUNDS, _PATIENCE = 4, 2
METHOD = f"""\
Our loosest tolerance and each peer's fewest steps, to within {Bench.resolution - 1:.0%}, at which the mean cost is
within 1% of the best known. Default calls run to their own stop. A time is the median of up to {_ROUNDS + 1} runs,
made in turns; a contender sits out once it has had {_PATIENCE} s. A peer with fewer draws has the first ones. Peers
pay nothing for the start, scoring, tuning or compiling. Cores is processor time over elapsed time."""


class Entry(NamedTuple):
    """A contender that is ready to be timed by `run(effort)`. `effort` is None if it runs to its own stop."""

    draws: int
    effort: int | None
    run: Callable[[Any], Sample]
    first: Sample
    settings: dict[str, Any]


def default_entry(bench: Bench, scenario: Scenario) -> Entry:
    network = bench.network(scenario)
    run = partial(_solving, bench, scenario, network, {})
    return Entry(len(network), None, run, run(None), {})


def own_entry(bench: Bench, scenario: Scenario, network: tr.Network, kernel: str | None, guess: int | None) -> Entry:
    """With one start, as a peer has. The automatic ones count only where one cannot reach the goal."""
    for restarts in (0, None):
        run = partial(_solving, bench, scenario, network, {"restarts": restarts, "kernel": kernel})
        effort, first = _searched(bench, run, guess or _FIRST_EFFORT, _MOST_EFFORT)
        if first["over best"] <= GOAL:
            break
    return Entry(len(network), effort, run, first, {"tolerance": f"{1 / effort:.2g}", "restarts": restarts})


def counted_entry(bench: Bench, scenario: Scenario) -> Entry:
    """With one start and, like a peer, a number of steps for its effort. Evaluating the start is the first."""
    network = bench.network(scenario)

    def run(steps: int) -> Sample:
        return _solving(bench, scenario, network, {"restarts": 0, "max_iterations": steps - 1}, None)

    steps, first = _searched(bench, run, 1, _MOST_EFFORT)
    return Entry(len(network), steps, run, first, {"max_iterations": steps - 1, "restarts": 0})


def peer_entry(bench: Bench, scenario: Scenario, peer: Peer, pinned: Executor | None = None) -> Entry:
    draws, guess, settings = peer.tunings[scenario.name]
    runner = Runner(bench, scenario, peer, draws, pinned)
    run = partial(runner, settings=settings)
    steps, first = _searched(bench, run, guess, peer.most_steps)
    return Entry(len(runner.network), steps, run, first, settings)


def raced(bench: Bench, entries: Mapping[str, Entry]) -> dict[str, Row]:
    """A row for each contender."""
    turns = {name: partial(entry.run, entry.effort) for name, entry in entries.items()}
    first = {name: entry.first for name, entry in entries.items()}
    samples = in_turns(turns, 0 if bench.quick else _ROUNDS, _PATIENCE, first)
    return {name: _row(name, entry, samples[name]) for name, entry in entries.items()}


def against(what: str, scenario: Scenario, ours: Row, peers: Iterable[Row], limit: float, aim: float | None) -> Target:
    """The fastest peer's time over ours. One that fell short needs longer than it had, so its time is a lower bound."""
    rival = min(peers, key=lambda row: row["ms a draw"])
    ratio = rival["ms a draw"] / ours["ms a draw"] if ours["within 1%"] == "yes" else None
    case = f"{scenario.name} ({rival['contender']})"
    return Target(what, case, ratio, limit, aim, lower_bound=rival["within 1%"] == "no")


def _solving(
    bench: Bench, scenario: Scenario, network: tr.Network, options: dict[str, Any], effort: int | None
) -> Sample:
    solver = tr.ProjectedGradient(**options, **({} if effort is None else {"tolerance": 1 / effort}))
    sample, solution = timed(partial(tr.solve, network, solver, objective=scenario.objective), bench.fill)
    ratio = over_best(bench, scenario, network, solution.B, solution.F)
    return sample | {"over best": ratio, "steps": float(solution.iterations.double().mean())}


def _searched(bench: Bench, run: Callable[[int], Sample], guess: int, most: int) -> tuple[int, Sample]:
    tried = cache(run)
    effort = least_effort(lambda effort: tried(effort)["over best"], guess, most, bench.resolution)
    return effort, tried(effort)


def _row(name: str, entry: Entry, sample: Sample) -> Row:
    return {
        "contender": name,
        "draws": entry.draws,
        "steps": round(sample["steps"]),
        "ms a draw": 1e3 * sample["seconds"] / entry.draws,
        "over best": sample["over best"],
        "within 1%": "yes" if sample["over best"] <= GOAL else "no",
        "cores": f"{sample['cores']:.1f}",
        "settings": ", ".join(f"{key}={value}" for key, value in entry.settings.items()),
    }
