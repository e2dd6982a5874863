"""The time to 1%, as `benchmarks.goal` defines it, of our kernels and of the peers."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import cache, partial
from typing import Any, NamedTuple

import torch

import torchrelay as tr
from benchmarks.bench import DTYPES, Bench, dtype_name
from benchmarks.findings import Findings, Point, Row, Table, Target
from benchmarks.goal import GOAL, RESOLUTION, fewest_steps, over_best
from benchmarks.peers.roster import ADAM, JAX_ADAM, JAX_LBFGS, PEERS, SLSQP, Peer
from benchmarks.peers.runner import Runner
from benchmarks.processes import on_one_core
from benchmarks.scenarios import ONE_WAY, Scenario
from benchmarks.timing import Sample, in_turns, timed

_MOST_ITERATIONS = 400
_ROUNDS, _PATIENCE = 3, 2.5
_DEFAULT, _SINGLY = "default call, complex64", "default call, one draw at a time"
_NOTE = f"""\
The fewest steps, to within {RESOLUTION - 1:.0%}, at which the mean NMSE is within 1% of the best known. Default calls
run to their own stop. A time is the median of up to {_ROUNDS + 1} runs, made in turns; a contender sits out once it has
had {_PATIENCE} s. A peer with fewer draws has the first ones. Peers pay nothing for the start, scoring, tuning or
compiling. Cores is processor time over elapsed time."""


class Entry(NamedTuple):
    """A contender that is ready to be timed. `steps` is None if it runs to its own stop."""

    draws: int
    steps: int | None
    run: Callable[[Any], Sample]
    first: Sample
    settings: dict[str, Any]


def measure(bench: Bench) -> Findings:
    with on_one_core() as pinned:
        for scenario in bench.scenarios:
            entries = dict(_ours(bench, scenario))
            entries |= {peer.name: _peer(bench, scenario, peer, pinned) for peer in bench.peers}
            turns = {name: partial(entry.run, entry.steps) for name, entry in entries.items()}
            first = {name: entry.first for name, entry in entries.items()}
            samples = in_turns(turns, 0 if bench.quick else _ROUNDS, _PATIENCE, first)
            rows = {name: _row(name, entry, samples[name]) for name, entry in entries.items()}
            note = _NOTE if scenario == bench.scenarios[0] else "As above."
            yield Table(f"Time to 1%: {scenario.name}", note, list(rows.values()))
            yield from _targets(scenario, rows, f"{bench.kernels[0]}, complex64")
            for name, entry in entries.items():
                if entry.steps and not name.endswith("complex128"):
                    yield from _curve(scenario, name, entry, samples[name])
    if JAX_ADAM not in bench.peers:
        yield Table("JAX", "Skipped. It takes jax and optax, which the extra `bench` installs.")


def _ours(bench: Bench, scenario: Scenario) -> Iterator[tuple[str, Entry]]:
    """Both kernels run one algorithm, so the slower takes its steps from the faster, and adds some if it must."""

    def run(network: tr.Network, options: dict[str, Any], steps: int | None) -> Sample:
        solver = tr.ProjectedGradient(**options, **({} if steps is None else {"max_iterations": steps}))
        sample, solution = timed(partial(tr.solve, network, solver), bench.fill)
        return sample | {"over best": over_best(bench, scenario, solution.worst_nmse)}

    for dtype in DTYPES:
        network, choices, guess, least = bench.network(scenario, dtype=dtype), (0, None), 16, 1
        for kernel in bench.kernels:
            for restarts in choices:  # The automatic ones count only where one start cannot reach the goal.
                fixed = partial(run, network, {"tolerance": 0, "restarts": restarts, "kernel": kernel})
                entry = _searched(len(network), fixed, {"restarts": restarts}, guess, _MOST_ITERATIONS, least)
                if entry.first["over best"] <= GOAL:
                    break
            yield f"{kernel}, {dtype_name(dtype)}", entry
            choices, guess, least = (restarts,), entry.steps, entry.steps

    network = bench.network(scenario)
    yield _DEFAULT, Entry(len(network), None, partial(run, network, {}), run(network, {}, None), {})
    if scenario in ONE_WAY:
        draws = [network[i] for i in range(min(len(network), SLSQP.tunings[scenario.name].draws))]

        def singly(steps: None) -> Sample:
            sample, found = timed(lambda: [tr.solve(draw).worst_nmse for draw in draws], bench.fill)
            return sample | {"over best": over_best(bench, scenario, torch.stack(found))}

        yield _SINGLY, Entry(len(draws), None, singly, singly(None), {})


def _peer(bench: Bench, scenario: Scenario, peer: Peer, pinned: Executor) -> Entry:
    draws, guess, settings = peer.tunings[scenario.name]
    runner = Runner(bench, scenario, peer, draws, pinned)
    return _searched(len(runner.problem), partial(runner, settings=settings), settings, guess, peer.most_steps)


def _searched(
    draws: int, run: Callable[[int], Sample], settings: dict[str, Any], guess: int, most: int, least: int = 1
) -> Entry:
    tried = cache(run)
    steps = fewest_steps(lambda steps: tried(steps)["over best"], guess, most, least)
    return Entry(draws, steps, run, tried(steps), settings)


def _row(name: str, entry: Entry, sample: Sample) -> Row:
    return {
        "contender": name,
        "draws": entry.draws,
        "steps": entry.steps,
        "ms a draw": 1e3 * sample["seconds"] / entry.draws,
        "over best": sample["over best"],
        "within 1%": "yes" if sample["over best"] <= GOAL else "no",
        "cores": round(sample["cores"], 1),
        "settings": ", ".join(f"{key}={value}" for key, value in entry.settings.items()),
    }


def _targets(scenario: Scenario, rows: dict[str, Row], ours: str) -> Iterator[Target]:
    def against(what: str, own: str, peers: tuple[Peer, ...], limit: float, aim: float | None) -> Target:
        """A peer that fell short needs longer than it was given, so its time is a lower bound."""
        rival = min((rows[peer.name] for peer in peers if peer.name in rows), key=lambda row: row["ms a draw"])
        ratio = rival["ms a draw"] / rows[own]["ms a draw"] if rows[own]["within 1%"] == "yes" else None
        case = f"{scenario.name} ({rival['contender']})"
        return Target(what, case, ratio, limit, aim, lower_bound=rival["within 1%"] == "no")

    if scenario not in ONE_WAY:
        yield against("time to 1%, against the fastest peer", ours, PEERS, 30, 100)
        return
    yield against("time to 1%, against the faster of Adam and SLSQP", ours, (ADAM, SLSQP), 90, 250)
    if JAX_ADAM.name in rows:
        yield against("time to 1%, against JAX", ours, (JAX_ADAM, JAX_LBFGS), 60, 200)
    yield against("one draw, the default call against SLSQP's time to 1%", _SINGLY, (SLSQP,), 1, None)


def _curve(scenario: Scenario, name: str, entry: Entry, last: Sample) -> Iterator[Point]:
    for sample in (*(entry.run(max(1, entry.steps // part)) for part in (16, 4)), last):
        yield Point(scenario.name, name, 1e3 * sample["seconds"] / entry.draws, sample["over best"])
