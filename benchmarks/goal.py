"""The goal that all contenders are timed to: within 1% of the best known designs.

The best known design of a draw is the best of the default call and six starts of our solver at a tolerance of 1e-4.
A contender's **time to 1%** is that of its call at the least effort, the same for every draw, at which the mean over
its draws of its cost over the best known is at most 1.01. A peer's effort is its number of steps, and ours is 1 over
the tolerance. Our call includes the start and the scoring; a peer gets both free.
"""

import math
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

import torchrelay as tr
from benchmarks.bench import Bench
from benchmarks.scenarios import Scenario

GOAL = 1.01
_LONG = tr.ProjectedGradient(tolerance=1e-4, max_iterations=600, restarts=5, seed=1)


def cost(scenario: Scenario, network: tr.Network, B: Tensor, F: Tensor) -> Tensor:
    """Of each draw's design, by the library: the worst user's MSE, or 1 over the sum rate."""
    if scenario.objective == "sum_rate":
        return 1 / tr.rate(network, B, F).sum(-1).double().cpu()
    return tr.mse(network, B, F).amax(-1).double().cpu()


@cache
def best_known(bench: Bench, scenario: Scenario) -> Tensor:
    network = bench.network(scenario)
    with bench.untimed():
        solutions = [tr.solve(network, solver, objective=scenario.objective) for solver in (_LONG, None)]
    return torch.minimum(*(cost(scenario, network, each.B, each.F) for each in solutions))


def over_best(bench: Bench, scenario: Scenario, network: tr.Network, B: Tensor, F: Tensor) -> float:
    """The mean ratio to the best known, for a `network` of the scenario's first draws."""
    return float((cost(scenario, network, B, F) / best_known(bench, scenario)[: len(network)]).mean())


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
