"""Searching from several starts, in rounds. What a draw's starts have found decides whether it gets more.

Where most starts end on the best value, another optimum is unlikely to be missed. Source for such rules: C. G. E.
Boender and A. H. G. Rinnooy Kan, "Bayesian stopping rules for multistart global optimization methods", Mathematical
Programming 37, 1987.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrelay.optim.formulation import Formulation
from torchrelay.optim.lbfgs import lbfgs
from torchrelay.optim.search import Outcome, Settings, Starts

_HEAT_ITERATIONS, _HEAT_TOLERANCE = 300, 5e-3
_SAME = 5e-3  # Values that differ by less than this share count as one optimum.
_FINAL = 0.25  # of the tolerance
_RIVALS, _LATE = 2, 16  # starts, and iterations
_AHEAD, _LATE_GAIN = 0.09, 0.025  # as shares of the first start's value


class Racer(Formulation):
    """A formulation with an endless list of starts, which should differ in kind."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of draws."""

    @abstractmethod
    def starts(self, numbers: range, settings: Settings) -> Starts:
        """These starts for each draw, start by start. They may take short searches within `settings`."""

    @abstractmethod
    def smooth_starts(self, number: int) -> Starts:
        """One feasible start for each draw, which is differentiable."""

    @abstractmethod
    def best(self, settings: Settings) -> Outcome:
        """From as many starts as each draw turns out to need."""

    def without_init(self) -> Self:
        """The same, or a copy whose first start is not the user's."""
        return self

    def doubts_init(self, outcome: Outcome) -> Tensor:
        """`(n,)`: whether the user's start may have held its search on a saddle point."""
        return torch.zeros_like(outcome.value, dtype=torch.bool)

    def search(self, starts: Starts, settings: Settings) -> Outcome:
        return lbfgs(self, starts, settings)

    @property
    def most_searches(self) -> int:
        """How many may run at once, which bounds the memory."""
        return 2**20


class Round(NamedTuple):
    starts: int
    """With those of the earlier rounds."""
    enough: int
    """A draw needs no further round once this many have found its best value."""


def searched(racer: Racer, settings: Settings, restarts: int | None) -> Outcome:
    """Each draw's best from the first start and `restarts` more. With None, a start of the user's stands alone."""
    cold = racer.without_init()
    if restarts is None and cold is racer:
        return racer.best(settings)
    outcome = best_of(racer, range(1 + (restarts or 0)), settings)
    if cold is racer or not settings.iterations or not len(doubted := racer.doubts_init(outcome).nonzero()[:, 0]):
        return outcome
    own, other = outcome.take(doubted), best_of(cold.take(doubted), range(1), settings)
    ahead = (other.value + _SAME * other.size < own.value) | own.residual.isnan()
    return outcome.with_rows(doubted[ahead], other.take(ahead))


def best_of(racer: Racer, numbers: range, settings: Settings) -> Outcome:
    """Run these starts to their end, and return each draw's best."""
    best = None
    # The margin inside the constraints shrinks with the tolerance, so under a fine one a search meets them late.
    in_two = racer.constraints and settings.tolerance < _FINAL * _HEAT_TOLERANCE
    for outcome in _searches(racer, numbers, settings._replace(tolerance=_HEAT_TOLERANCE) if in_two else settings):
        draws = torch.arange(len(outcome.x), device=outcome.x.device) % len(racer)
        best = better(
            len(racer), outcome.then(racer.search(outcome.resume(draws), settings)) if in_two else outcome, best
        )
    assert best is not None
    return best


def race(racer: Racer, rounds: Sequence[Round], settings: Settings, finalists: int = 1) -> Outcome:
    """Run rounds of starts to a loose tolerance, and each draw's best few to the end."""
    return _final(racer, _heats(racer, rounds, settings, finalists, None, []), settings)


def sprint(racer: Racer, rounds: Sequence[Round], settings: Settings, likely: Tensor) -> Outcome:
    """For a first start that is `likely` to be near the best optimum. Only a draw that casts doubt on it has a race.

    Rival starts take one step. They go on where one is then far ahead, or where the first search still gains late, and
    the race follows where one is far ahead at the end too.
    """
    draws, starts = len(racer), racer.starts(range(1 + _RIVALS), settings)
    # With all but one of their iterations spent, the rivals stop after a step.
    starts.spent[draws:] = max(settings.iterations - 1, 0)
    outcome = racer.search(starts, settings)
    first, ahead = Outcome._make(x[:draws] for x in outcome), outcome.value[draws:].view(-1, draws).amin(0)
    early, late = (first.history[:, min(step, first.history.shape[1] - 1)] for step in (1, _LATE))
    sound = (early - ahead <= _AHEAD * early.abs()) & (late - first.value <= _LATE_GAIN * late.abs())
    if len(checked := (likely & ~sound).nonzero()[:, 0]):
        some = starts.take(torch.cat([checked + draws * rival for rival in range(1, 1 + _RIVALS)]))
        own, rivals = first.take(checked), racer.search(some._replace(spent=0 * some.spent), settings)
        best = better(len(checked), rivals, own)
        first, sound[checked] = first.with_rows(checked, best), own.value - best.value <= _AHEAD * own.value.abs()
    if not len(doubted := (~(likely & sound)).nonzero()[:, 0]):
        return first
    racer, own = racer.take(doubted), first.take(doubted)
    return first.with_rows(doubted, _final(racer, _heats(racer, rounds, settings, 1, own, [own.value[None]]), settings))


def _heats(
    racer: Racer, rounds: Sequence[Round], settings: Settings, keep: int, best: Outcome | None, reached: list[Tensor]
) -> Outcome:
    """Each draw's `keep` best. `reached` has the values for which the starts so far were heading, `(starts, n)`."""
    draws, (starts, enough) = len(racer), rounds[0]
    iterations, tolerance = min(settings.iterations, _HEAT_ITERATIONS), max(settings.tolerance, _HEAT_TOLERANCE)
    heat = Settings(iterations, tolerance, settings.memory)
    for outcome in _searches(racer, range(sum(map(len, reached)), starts), heat):
        best = better(draws, outcome, best, keep)
        reached = [*reached, (outcome.value - outcome.residual / 2 * outcome.size).view(-1, draws)]
    assert best is not None
    agreeing = (torch.cat(reached) - best.value[:draws] <= _SAME * best.size[:draws]).sum(0)
    if len(rounds) == 1 or not len(undecided := (agreeing < enough).nonzero()[:, 0]):
        return best
    rows = torch.cat([undecided + place * draws for place in range(keep)])
    so_far = best.take(rows), [values[:, undecided] for values in reached]
    return best.with_rows(rows, _heats(racer.take(undecided), rounds[1:], settings, keep, *so_far))


def _final(racer: Racer, best: Outcome, settings: Settings) -> Outcome:
    """The finalists forget their curvature and must meet a finer tolerance, so that they leave any plateau."""
    starts = best.resume(torch.arange(len(best.x), device=best.x.device) % len(racer))
    final = racer.search(starts, settings._replace(tolerance=_FINAL * settings.tolerance))
    return better(len(racer), best.then(final._replace(residual=final.residual.minimum(best.residual))))


def _searches(racer: Racer, numbers: range, settings: Settings) -> Iterator[Outcome]:
    step = max(1, racer.most_searches // len(racer))
    for first in range(0, len(numbers), step):
        yield racer.search(racer.starts(numbers[first : first + step], settings), settings)


def better(draws: int, outcome: Outcome, earlier: Outcome | None = None, keep: int = 1) -> Outcome:
    """Each draw's best, then its second best, up to `keep`. Searches come start by start.

    A breakdown loses. Of those that miss the constraints, the nearest wins.
    """
    outcome = outcome if earlier is None else earlier.join(outcome)
    if len(outcome.x) == draws:
        return outcome
    broken = outcome.residual.isnan().view(-1, draws)
    values = outcome.value.view(-1, draws).masked_fill(broken, torch.inf)
    if constraints := outcome.unit.shape[1]:
        violation, unit = (each.view(-1, draws, constraints) for each in (outcome.violation, outcome.unit))
        misses = (violation / unit.nan_to_num(0).amax(0)).amax(2).masked_fill(broken, torch.inf)
        nearest = misses.argsort(dim=0, stable=True)
        ranks = nearest.gather(0, values.gather(0, nearest).argsort(dim=0, stable=True))
    else:
        ranks = values.argsort(dim=0, stable=True)
    return outcome.take((ranks[:keep] * draws + torch.arange(draws, device=ranks.device)).flatten())
