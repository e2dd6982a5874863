"""Searching from several starts. A draw's starts double, round by round, until enough of them agree on its best value.

Where most starts end on the best value, another optimum is unlikely to be missed. Source for such rules: C. G. E.
Boender and A. H. G. Rinnooy Kan, "Bayesian stopping rules for multistart global optimization methods", Mathematical
Programming 37, 1987.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchrelay.optim.formulation import Formulation
from torchrelay.optim.lbfgs import lbfgs
from torchrelay.optim.search import Outcome, Settings, Starts

_ROUGH_ITERATIONS, _ROUGH_TOLERANCE = 300, 5e-3  # for each start of a round
_SAME = 5e-3  # Values that differ by less than this share count as one optimum.
_FINAL = 0.25  # of the tolerance
_DOUBLINGS = 4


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


class Effort(NamedTuple):
    """How prone a kind of problem is to poor optima."""

    first: int
    """The starts of the first round."""
    agreeing: int
    """A draw needs no further round once this many have found its best value."""
    finalists: int = 1
    """The best few starts run to the end, and the others only to the `rough` tolerance."""
    rough: float = _ROUGH_TOLERANCE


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
    in_two = racer.constraints and settings.tolerance < _FINAL * _ROUGH_TOLERANCE
    for outcome in _searches(racer, numbers, settings._replace(tolerance=_ROUGH_TOLERANCE) if in_two else settings):
        best = better(len(racer), _continued(racer, outcome, settings) if in_two else outcome, best)
    assert best is not None
    return best


def race(racer: Racer, effort: Effort, settings: Settings) -> Outcome:
    """Run rounds of starts to a rough tolerance, and each draw's finalists to the end.

    Those forget their curvature and must meet a finer tolerance than was asked, so that they leave any plateau.
    """
    rough = Settings(
        min(settings.iterations, _ROUGH_ITERATIONS), max(settings.tolerance, effort.rough), settings.memory
    )
    finalists = _rounds(racer, effort, rough, range(effort.first), None, [])
    final = _continued(racer, finalists, settings._replace(tolerance=_FINAL * settings.tolerance))
    return better(len(racer), final._replace(residual=final.residual.minimum(finalists.residual)))


def _rounds(
    racer: Racer, effort: Effort, settings: Settings, numbers: range, best: Outcome | None, reached: list[Tensor]
) -> Outcome:
    """Each draw's finalists. `reached` has the values for which the starts so far were heading, `(starts, n)`."""
    draws = len(racer)
    for outcome in _searches(racer, numbers, settings):
        best = better(draws, outcome, best, effort.finalists)
        reached = [*reached, (outcome.value - outcome.residual / 2 * outcome.size).view(-1, draws)]
    assert best is not None
    agreeing = (torch.cat(reached) - best.value[:draws] <= _SAME * best.size[:draws]).sum(0)
    undecided = (agreeing < effort.agreeing).nonzero()[:, 0]
    if not len(undecided) or numbers.stop >= effort.first * 2**_DOUBLINGS:
        return best
    rows = torch.cat([undecided + place * draws for place in range(effort.finalists)])
    so_far = best.take(rows), [values[:, undecided] for values in reached]
    later = _rounds(racer.take(undecided), effort, settings, range(numbers.stop, 2 * numbers.stop), *so_far)
    return best.with_rows(rows, later)


def _continued(racer: Racer, outcome: Outcome, settings: Settings) -> Outcome:
    draws = torch.arange(len(outcome.x), device=outcome.x.device) % len(racer)
    return outcome.then(racer.search(outcome.resume(draws), settings))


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
