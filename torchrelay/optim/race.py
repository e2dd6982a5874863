"""Searching from several starts: a short heat for all, then the rest of the way for the best of each draw."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.optim.search import Outcome, Search, Settings, Starts

_HEAT_ITERATIONS = 150
_LEAST_FOR_A_HEAT = 20  # iterations; a shorter search gains nothing from being cut in two


class Effort(NamedTuple):
    starts: int
    finalists: int
    """The number that run to the end. The others are dropped after a heat."""
    heat: float = 2e-2
    """The tolerance of that heat."""
    automatic: bool = True
    """Whether a formulation may add starts."""


def race(search: Search, starts: Starts, draws: int, settings: Settings, effort: Effort) -> Outcome:
    """The outcome of each draw's best start. The starts come start by start, each for all draws."""
    if len(starts.x) == draws:
        return search(starts, settings)
    no_time = settings.iterations <= _LEAST_FOR_A_HEAT or settings.tolerance >= effort.heat
    if no_time or effort.finalists * draws == len(starts.x):
        return _best(search(starts, settings), draws, 1)

    short = Settings(min(settings.iterations, _HEAT_ITERATIONS), effort.heat, settings.memory)
    heat = _best(search(starts, short), draws, effort.finalists)
    return _best(heat.then(search(heat.resume(starts.draws[: len(heat.x)]), settings)), draws, 1)


def best_searches(values: Tensor, draws: int, count: int) -> Tensor:
    """The places of the `count` least `values` of each draw. Like the values, they come start by start."""
    ranks = values.view(-1, draws).argsort(dim=0, stable=True)[:count]
    return (ranks * draws + torch.arange(draws, device=ranks.device)).flatten()


def _best(outcome: Outcome, draws: int, count: int) -> Outcome:
    return outcome.take(best_searches(outcome.value, draws, count))
