"""Searching from several starts, in rounds. What a draw's starts have found decides whether it gets more.

Where most starts end on the best value, another optimum is unlikely to be missed. Source for such rules: C. G. E.
Boender and A. H. G. Rinnooy Kan, "Bayesian stopping rules for multistart global optimization methods", Mathematical
Programming 37, 1987.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from math import prod
from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.optim.formulation import Formulation
from torchrelay.optim.lbfgs import lbfgs
from torchrelay.optim.search import Outcome, Settings, Starts

_HEAT_ITERATIONS, _HEAT_TOLERANCE = 300, 5e-3
_SAME = 5e-3  # Values that differ by less than this share count as one optimum.
_FINAL = 0.25  # of the tolerance
_RIVALS, _SPRINT_ITERATIONS, _AHEAD = 2, 1, 0.08
_LATE, _LATE_GAIN = 16, 0.02
# The starts that run at once have at most about this many variables. On a CPU the figure is for each thread.
_MOST_VARIABLES = {"cpu": 2**21, "accelerator": 2**26}


class Racer(Formulation):
    """A formulation with an endless list of starts, which should differ in kind."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of draws."""

    @abstractmethod
    def starts(self, numbers: range, settings: Settings) -> Starts:
        """These starts for each draw, start by start. They may take short searches within `settings`."""

    def search(self, starts: Starts, settings: Settings) -> Outcome:
        return lbfgs(self, starts, settings)

    @property
    def size(self) -> int:
        """Of one draw's `x`."""
        return sum(prod(part.shape) for part in self.feasible_set.parts)


class Round(NamedTuple):
    starts: int
    """With those of the earlier rounds."""
    enough: int
    """A draw needs no further round once this many have found its best value."""


def best_of(racer: Racer, numbers: range, settings: Settings) -> Outcome:
    """Run these starts to their end, and return each draw's best."""
    best = None
    for outcome in _searches(racer, numbers, settings):
        best = better(len(racer), outcome, best)
    assert best is not None
    return best


def race(racer: Racer, rounds: Sequence[Round], settings: Settings, first: Outcome | None = None) -> Outcome:
    """Run rounds of starts to a loose tolerance, and each draw's best to the end. `first` is the outcome of start 0.

    The best forgets its curvature and must meet a finer tolerance, so that it leaves any plateau on which it stopped.
    """
    heat = Settings(
        min(settings.iterations, _HEAT_ITERATIONS), max(settings.tolerance, _HEAT_TOLERANCE), settings.memory
    )
    best = _rounds(racer, rounds, heat, first, [] if first is None else [first.value[None]])
    starts = best.resume(torch.arange(len(racer), device=best.x.device))
    final = racer.search(starts, settings._replace(tolerance=_FINAL * settings.tolerance))
    return best.then(final._replace(residual=final.residual.minimum(best.residual)))


def sprint(racer: Racer, rounds: Sequence[Round], settings: Settings, likely: Tensor | bool = True) -> Outcome:
    """For a first start that is `likely` to be near the best optimum. Only a draw that casts doubt on it has a race.

    That is one where a rival start is far ahead after the first step, or where the search still gains late.
    """
    draws, short = len(racer), settings._replace(iterations=min(settings.iterations, _SPRINT_ITERATIONS))
    starts = racer.starts(range(1 + _RIVALS), settings)
    first = racer.search(Starts._make(x[:draws] for x in starts), settings)
    rivals = racer.search(Starts._make(x[draws:] for x in starts), short).value.view(-1, draws).amin(0)
    early, late = (first.history[:, min(step, first.history.shape[1] - 1)] for step in (short.iterations, _LATE))
    trusted = (early - rivals <= _AHEAD * early.abs()) & (late - first.value <= _LATE_GAIN * late.abs())
    doubted = (~(trusted & likely)).nonzero()[:, 0]
    if not len(doubted):
        return first
    return first.with_rows(doubted, race(racer.take(doubted), rounds, settings, first.take(doubted)))


def _rounds(
    racer: Racer, rounds: Sequence[Round], heat: Settings, best: Outcome | None, reached: list[Tensor]
) -> Outcome:
    """`reached` has the values for which the starts so far were heading, each `(starts, n)`."""
    for outcome in _searches(racer, range(sum(map(len, reached)), rounds[0].starts), heat):
        best = better(len(racer), outcome, best)
        reached = [*reached, (outcome.value - outcome.residual / 2 * outcome.value.abs()).view(-1, len(racer))]
    assert best is not None
    agreeing = (torch.cat(reached) <= best.value + _SAME * best.value.abs()).sum(0)
    open_draws = (agreeing < rounds[0].enough).nonzero()[:, 0]
    if len(rounds) == 1 or not len(open_draws):
        return best
    so_far = best.take(open_draws), [values[:, open_draws] for values in reached]
    return best.with_rows(open_draws, _rounds(racer.take(open_draws), rounds[1:], heat, *so_far))


def _searches(racer: Racer, numbers: range, settings: Settings) -> Iterator[Outcome]:
    on_cpu = racer.feasible_set.parts[0].weight.is_cpu
    most = _MOST_VARIABLES["cpu"] * torch.get_num_threads() if on_cpu else _MOST_VARIABLES["accelerator"]
    step = max(1, most // (len(racer) * racer.size))
    for first in range(0, len(numbers), step):
        yield racer.search(racer.starts(numbers[first : first + step], settings), settings)


def better(draws: int, outcome: Outcome, earlier: Outcome | None) -> Outcome:
    """Each draw's best among searches that come start by start. The earlier wins a tie, and a breakdown loses."""
    if earlier is not None:
        outcome = earlier.join(outcome)
    if len(outcome.x) == draws:
        return outcome
    ranks = outcome.value.where(outcome.residual >= -torch.inf, torch.inf).view(-1, draws).argmin(0)
    return outcome.take(ranks * draws + torch.arange(draws, device=ranks.device))
