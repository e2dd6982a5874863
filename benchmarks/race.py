"""A race to the goal of `benchmarks.goal`: finding each contender's effort, timing all in turns, and comparing two."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import cache, partial
from typing import Any, NamedTuple

import torch

from benchmarks import workloads
from benchmarks.bench import DTYPES, Bench
from benchmarks.findings import Row, Target
from benchmarks.goal import GOAL, best_known, least_effort
from benchmarks.peers.roster import Peer
from benchmarks.peers.runner import Runner
from benchmarks.scenarios import DEVICES, Scenario
from benchmarks.statements import Statement
from benchmarks.timing import Sample, in_turns

_FIRST_EFFORT, _MOST_EFFORT = 64, 2000  # ours, as 1 over the tolerance
MOST_STARTS = 16
_ROUNDS, _PATIENCE = 4, 2
METHOD = f"""\
Our loosest tolerance and each peer's fewest steps, to within {Bench.resolution - 1:.0%}, at which the mean cost is
within 1% of the best known, with as many starts as make that fastest. Default calls run to their own stop. A time is
the median of up to {_ROUNDS + 1} runs, made in turns; a contender sits out once it has had {_PATIENCE} s. A peer with
fewer draws has the first ones. Peers pay nothing for their starts, scoring, tuning or compiling. Cores is processor
time over elapsed time."""


class Entry(NamedTuple):
    """A contender that is ready to be timed by `run(effort)`. `effort` is None if it runs to its own stop."""

    draws: int
    effort: int | None
    run: Callable[[Any], Sample]
    first: Sample
    settings: dict[str, Any]


def default_entry(
    bench: Bench,
    scenario: Scenario,
    draws: int | None = None,
    workload: Callable[..., Sample] = workloads.batch,
    process: Executor | None = None,
) -> Entry:
    count, call = _own_call(bench, scenario, draws, DTYPES[0], workload, process)
    return Entry(count, None, lambda effort: call(), call(), {})


def own_entry(
    bench: Bench,
    scenario: Scenario,
    draws: int | None = None,
    dtype: torch.dtype = DTYPES[0],
    kernel: str | None = None,
    guess: int | None = None,
    process: Executor | None = None,
) -> Entry:
    count, call = _own_call(bench, scenario, draws, dtype, workloads.batch, process)

    def run(effort: int, starts: int) -> Sample:
        return call(tolerance=1 / effort, restarts=starts - 1, kernel=kernel)

    starts, effort, first = searched(bench, run, 1, guess or _FIRST_EFFORT, _MOST_EFFORT, MOST_STARTS)
    settings = {"starts": starts, "tolerance": f"{1 / effort:.2g}"}
    return Entry(count, effort, partial(run, starts=starts), first, settings)


def peer_entry(bench: Bench, scenario: Scenario, peer: Peer, pinned: Executor | None = None) -> Entry:
    draws, guess, settings, starts = peer.tunings[scenario.name]
    runner = Runner(bench, scenario, peer, draws, pinned)
    run = partial(runner, settings=settings)
    most_starts = MOST_STARTS if scenario in DEVICES else 1  # Elsewhere it has our first start, which suffices.
    starts, steps, first = searched(bench, run, starts, guess, peer.most_steps, most_starts)
    return Entry(len(runner.network), steps, partial(run, starts=starts), first, {"starts": starts} | settings)


def raced(bench: Bench, entries: Mapping[str, Entry]) -> dict[str, Row]:
    """A row for each contender."""
    turns = {name: partial(entry.run, entry.effort) for name, entry in entries.items()}
    first = {name: entry.first for name, entry in entries.items()}
    samples = in_turns(turns, 0 if bench.quick else _ROUNDS, _PATIENCE, first)
    return {name: _row(name, entry, samples[name]) for name, entry in entries.items()}


def against(
    what: str, scenario: Scenario | Statement, ours: Row, peers: Iterable[Row], limit: float, aim: float | None
) -> Target:
    """The fastest peer's time over ours. One that fell short needs longer than it had, so its time is a lower bound."""
    rival = min(peers, key=lambda row: row["ms a draw"])
    ratio = rival["ms a draw"] / ours["ms a draw"] if ours["within 1%"] == "yes" else None
    case = f"{scenario.name} ({rival['contender']})"
    return Target(what, case, ratio, limit, aim, lower_bound=rival["within 1%"] == "no")


def _own_call(
    bench: Bench,
    scenario: Scenario,
    draws: int | None,
    dtype: torch.dtype,
    workload: Callable[..., Sample],
    process: Executor | None,
) -> tuple[int, Callable[..., Sample]]:
    """The number of draws, and the workload as a function of the solver's options. `process` has another version."""
    best = best_known(bench, scenario)[:draws].numpy()
    call = partial(workload, scenario, best, bench.fill, dtype, bench.device)
    return len(best), call if process is None else lambda **options: process.submit(call, **options).result()


def searched(
    bench: Bench, run: Callable[..., Sample], starts: int, guess: int, most: int, most_starts: int
) -> tuple[int, int, Sample]:
    """Add starts until some effort meets the goal, and then for as long as that saves time."""
    found = []
    for count in range(starts, most_starts + 1):
        tried = cache(partial(run, starts=count))
        effort = least_effort(lambda effort, at=tried: at(effort)["over best"], guess, most, bench.resolution)
        guess = guess if effort == most else effort
        if found and found[-1][2]["over best"] <= GOAL and tried(effort)["seconds"] > found[-1][2]["seconds"]:
            break
        found.append((count, effort, tried(effort)))
    return found[-1]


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
