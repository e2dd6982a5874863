"""The goal that all contenders are timed to: within 1% of the best known designs.

The best known design of a draw is the best of the default call and long searches of our solver from another seed.
A contender's **time to 1%** is that of its call with the fastest number of starts and the least effort, both the same
for every draw, at which the mean over its draws of its cost over the best known is at most 1.01. A peer's effort is
its number of steps, and ours is 1 over the tolerance. Our call includes the starts and the scoring; a peer gets both
free.
"""

import math
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

import torchrelay as tr
from benchmarks.bench import Bench
from benchmarks.scenarios import SCENARIOS, Scenario

GOAL = 1.01
_BEYOND_DRAWS = 256


@cache
def best_known(bench: Bench, scenario: Scenario) -> Tensor:
    """Problems beyond the paper's have more local optima, so they get more starts and fewer draws."""
    restarts, draws = (5, bench.draws) if scenario in SCENARIOS else (63, min(bench.draws, _BEYOND_DRAWS))
    network, long = bench.network(scenario, draws), tr.ProjectedGradient(tolerance=1e-4, restarts=restarts, seed=1)
    with bench.untimed():
        solutions = [tr.solve(network, solver, objective=scenario.objective) for solver in (long, None)]
    return torch.minimum(*(scenario.cost(network, each.B, each.F) for each in solutions))


def over_best(bench: Bench, scenario: Scenario, network: tr.Network, B: Tensor, F: Tensor) -> float:
    """The mean ratio to the best known, for a `network` of the scenario's first draws."""
    return float((scenario.cost(network, B, F) / best_known(bench, scenario)[: len(network)]).mean())


def least_effort(ratio: Callable[[int], float], guess: int, most: int, resolution: float) -> int:
    """Return the least effort whose `ratio` meets the goal, to within the factor `resolution`, or else `most`.

    The strides away from `guess` grow until the goal lies between two tries, and bisection takes over.
    """
    failed, passed, effort, stride = 0, 0, min(guess, most), resolution
    while True:
        failed, passed = (failed, effort) if ratio(effort) <= GOAL else (effort, passed)
        if failed == most or passed == 1:
            return effort
        if not passed:
            effort = min(most, max(failed + 1, math.floor(failed * stride)))
        elif not failed:
            effort = max(1, min(passed - 1, math.ceil(passed / stride)))
        elif passed > max(failed + 1, failed * resolution):
            effort = (failed + passed) // 2
        else:
            return passed
        stride *= stride
