"""Tune the peers, and print entries for `roster.py` or `stated.py`. Run it again when a start or a scenario changes.

The search begins at the roster's settings and is local, so try others too: a maximum that starts very soft, with a
`hardening` of 30 or more, takes a fraction of the steps of one that starts sharp. It leaves the number of
starts and the settings that change the time of a step: try those by hand, and compare times.
"""

import argparse
import math
from functools import cache, partial

import torch

from benchmarks.bench import Bench
from benchmarks.goal import least_effort
from benchmarks.peers import stated
from benchmarks.peers.roster import Tuning
from benchmarks.peers.runner import Runner
from benchmarks.processes import on_one_core
from benchmarks.scenarios import DEVICES, SCENARIOS
from benchmarks.statements import STATEMENTS

_FACTORS = 2, 1.4
_GAIN = 1e-4
_BY_HAND = "memory", "sweeps", "iterations", "group", "order"


def tuned(run: Runner | stated.StatedRunner, tuning: Tuning) -> tuple[Tuning, float]:
    """Scale one setting at a time while that lowers the cost, then fit the steps; first coarsely, then finely."""
    steps, settings = tuning.steps, tuning.settings

    @cache
    def measured(steps: int, **settings: float) -> float:
        found = run(steps, settings, tuning.starts)["over best"]
        return math.inf if math.isnan(found) else found

    def ratio(steps: int, settings: dict[str, float]) -> float:
        return measured(steps, **settings)

    for factor in _FACTORS:
        best = ratio(steps, settings)
        for name in (name for name in settings if name not in _BY_HAND):
            before = settings
            for change in (factor, 1 / factor):
                while True:
                    tried = settings | {name: float(f"{settings[name] * change:.2g}")}
                    if (found := ratio(steps, tried)) >= best - _GAIN:
                        break
                    best, settings = found, tried
                if settings is not before:
                    break
        steps = least_effort(partial(ratio, settings=settings), steps, run.peer.most_steps, run.bench.resolution)
    return tuning._replace(steps=steps, settings=settings), ratio(steps, settings)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers.tune", description=__doc__)
    parser.add_argument("--draws", type=int, default=32, help="the first of those that are measured")
    parser.add_argument("--peer", default="", help="only those whose names begin so")
    parser.add_argument("--scenario", default="", help="only those whose names begin so")
    parser.add_argument("--stated", action="store_true", help="the peers of `minimize`, in place of those of `solve`")
    arguments = parser.parse_args()
    bench = Bench(torch.device("cpu"), draws=arguments.draws)
    peers = stated.PEERS if arguments.stated else bench.peers
    torch.set_num_threads(1)
    with on_one_core() as pinned:
        for peer in (peer for peer in peers if peer.name.startswith(arguments.peer)):
            print(peer.name)
            scenarios = [each for each in (*SCENARIOS, *DEVICES, *STATEMENTS) if each.name in peer.tunings]
            for scenario in (each for each in scenarios if each.name.startswith(arguments.scenario)):
                tuning = peer.tunings[scenario.name]
                runner = stated.StatedRunner if arguments.stated else partial(Runner, pinned=pinned)
                tuning, ratio = tuned(runner(bench, scenario, peer, tuning.draws), tuning)
                print(f'    "{scenario.name}": Tuning{tuple(tuning)},  # {ratio:.4f} of the best known', flush=True)


if __name__ == "__main__":
    main()
