"""Two threads against one."""

from functools import partial

import torchrelay as tr
from benchmarks.bench import Bench
from benchmarks.findings import Findings, Table, Target
from benchmarks.scenarios import ONE_WAY
from benchmarks.timing import Sample, in_turns, threads

_ROUNDS, _PATIENCE = 41, 4  # Many, because a shared host slows each core down at its own times.


def measure(bench: Bench) -> Findings:
    def turn(network: tr.Network, count: int) -> Sample:
        with threads(count):
            return bench.solving(network)

    rows = []
    for scenario, draws in (*((each, bench.draws) for each in ONE_WAY), (ONE_WAY[0], 16 * bench.draws)):
        network = bench.network(scenario, draws)
        turns = {count: partial(turn, network, count) for count in (1, 2)}
        turns[2]()  # The second thread's start is not timed.
        one, two = (
            1e3 * s["seconds"] / len(network) for s in in_turns(turns, bench.rounds(_ROUNDS), _PATIENCE).values()
        )
        rows.append({"scenario": scenario.name, "draws": len(network), "one": one, "two": two, "ratio": one / two})
        yield Target("two threads against one", f"{scenario.name}, {len(network):,} draws", one / two, 1.7, 1.95)
    yield Table("Threads", f"The default call in complex64, ms a draw: medians of up to {_ROUNDS} turns.", rows)
