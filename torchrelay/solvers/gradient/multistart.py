"""Searching from several starts: a short heat for all, then the rest of the way for the best of each draw."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchrelay.model.objectives import as_objective
from torchrelay.model.problem import Problem
from torchrelay.solvers.factors import from_design
from torchrelay.solvers.gradient.effort import Effort
from torchrelay.solvers.gradient.extra_starts import extra_starts
from torchrelay.solvers.gradient.kernel import Kernel
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.solvers.gradient.lbfgs.state import Settings, Starts, fresh_starts, joined_starts
from torchrelay.solvers.gradient.packing import pack_factors
from torchrelay.utils.tensors import energy, finite_draws, for_draws

_HEAT_ITERATIONS = 150
_LEAST_FOR_A_HEAT = 20  # iterations; a shorter search gains nothing from being cut in two
_FAIR_ITERATIONS, _FAIR_TOLERANCE = 30, 2e-2
_LEAST_FOR_FAIRNESS = 4  # extra starts


def best_of_starts(
    kernel: Kernel, problem: Problem, small: Problem, settings: Settings, effort: Effort, seed: int
) -> Outcome:
    """The outcome of each draw's best start. `small` is `within_spans(problem)`."""
    starts = first_starts(kernel, problem, small)
    if effort.starts == 1:
        return kernel.search(small, starts, settings)

    extra = extra_starts(small, effort.starts - 1, seed)
    if effort.starts > _LEAST_FOR_FAIRNESS and small.term_count < small.topology.nodes:
        extra = _made_fair(kernel, small, extra, settings)
    return race(partial(kernel.search, small), joined_starts(starts, extra), settings, effort)


def race(search: Callable[[Starts, Settings], Outcome], starts: Starts, settings: Settings, effort: Effort) -> Outcome:
    """The outcome of each draw's best start. The starts come start by start, each for all draws."""
    draws = len(starts.x) // effort.starts
    no_time = settings.iterations <= _LEAST_FOR_A_HEAT or settings.tolerance >= effort.heat
    if no_time or effort.finalists == effort.starts:
        return _best(search(starts, settings), draws, 1)

    short = Settings(min(settings.iterations, _HEAT_ITERATIONS), effort.heat, settings.memory)
    heat = _best(search(starts, short), draws, effort.finalists)
    onward = heat.onward(starts.draws[: len(heat.x)])
    return _best(heat.continued(search(onward, settings)), draws, 1)


def first_starts(kernel: Kernel, problem: Problem, small: Problem) -> Starts:
    even = small.weights.new_full((len(small), small.term_count), 1 / small.term_count)
    if problem.init is None:
        return fresh_starts(kernel.start(small), even)
    factors, multipliers = from_design(problem, *problem.init)
    x = pack_factors(small, factors)
    # A design that delivers nothing is stationary, so it cannot serve as a start.
    usable = finite_draws(x, multipliers.log()) & (energy(factors.U).sum(-1) > 0)
    if usable.all():
        return fresh_starts(x, multipliers)
    x = x.where(for_draws(usable, x), kernel.start(small))
    return fresh_starts(x, multipliers.where(usable.unsqueeze(1), even))


def _made_fair(kernel: Kernel, problem: Problem, starts: Starts, settings: Settings) -> Starts:
    """Move half of the starts towards the least maximum. A sum readily gives up a user who would pay off later."""
    chosen = torch.arange(len(starts.x), device=starts.x.device).view(-1, len(problem))[2::4].flatten()
    chosen = torch.cat([chosen, chosen - len(problem)])
    fair, terms = replace(problem, objective=as_objective("max")), problem.topology.nodes
    some = Starts._make(values[chosen] for values in starts)
    some = some._replace(multipliers=some.x.new_full((len(chosen), terms), 1 / terms))
    short = Settings(min(settings.iterations, _FAIR_ITERATIONS), _FAIR_TOLERANCE, settings.memory)
    return starts._replace(x=starts.x.index_copy(0, chosen, kernel.search(fair, some, short).x))


def best_searches(values: Tensor, draws: int, count: int) -> Tensor:
    """The places of the `count` least `values` of each draw. Like the values, they come start by start."""
    ranks = values.view(-1, draws).argsort(dim=0, stable=True)[:count]
    return (ranks * draws + torch.arange(draws, device=ranks.device)).flatten()


def _best(outcome: Outcome, draws: int, count: int) -> Outcome:
    return outcome.take(best_searches(outcome.value, draws, count))
