"""The goal that all contenders are timed to: within 1% of the best known designs.

The best known NMSE of a draw is the worst user's after six starts of our own solver at a tolerance of 1e-5.
A contender's **time to 1%** is that of its whole call with the fewest steps, the same for every draw, at which the
mean over its draws of its NMSE over the best known is at most 1.01. Our call includes the start and the scoring;
a peer gets both free.
"""

import math
import os
from collections.abc import Callable
from functools import cache

from torch import Tensor

import torchrelay as tr
from benchmarks.bench import Bench
from benchmarks.scenarios import Scenario
from benchmarks.timing import threads

GOAL = 1.01
RESOLUTION = 1.08


@cache
def best_known(bench: Bench, scenario: Scenario) -> Tensor:
    long = tr.ProjectedGradient(tolerance=1e-5, max_iterations=600, restarts=5, seed=1)
    with threads(min(os.cpu_count() or 1, 8) if "native" in bench.kernels else 1):
        return tr.solve(bench.network(scenario), long).worst_nmse.double().cpu()


def over_best(bench: Bench, scenario: Scenario, worst_nmse: Tensor) -> float:
    """The mean ratio to the best known, for as many of the first draws as `worst_nmse` has."""
    return float((worst_nmse.cpu() / best_known(bench, scenario)[: len(worst_nmse)]).mean())


def fewest_steps(ratio: Callable[[int], float], guess: int, most: int, least: int = 1) -> int:
    """Return the fewest steps whose `ratio` meets the goal, to within `RESOLUTION`, or else `most`.

    The strides away from `guess` grow until the goal lies between two tries, and bisection takes over.
    """
    failed, passed, steps, stride = 0, 0, min(guess, most), RESOLUTION
    while True:
        failed, passed = (failed, steps) if ratio(steps) <= GOAL else (steps, passed)
        if failed == most or passed == least:
            return steps
        if not passed:
            steps = min(most, max(failed + 1, math.floor(failed * stride)))
        elif not failed:
            steps = max(least, min(passed - 1, math.ceil(passed / stride)))
        elif passed > max(failed + 1, failed * RESOLUTION):
            steps = (failed + passed) // 2
        else:
            return passed
        stride *= stride
