"""Starts for the general search: designs for the nearest problem of the paper's kind, which is far cheaper to solve."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchrelay.model.objectives import FUNCTION, CovarianceObjective
from torchrelay.model.problem import Problem
from torchrelay.model.spans import within_spans
from torchrelay.solvers.gradient.effort import Effort, Efforts
from torchrelay.solvers.gradient.extra_starts import extra_starts
from torchrelay.solvers.gradient.general.model import terms_of, unserved_terms
from torchrelay.solvers.gradient.general.proxy import Candidates, has_rounds, is_covered, proxy_problem, through_proxies
from torchrelay.solvers.gradient.general.variables import from_matrices
from torchrelay.solvers.gradient.kernel import Kernel
from torchrelay.solvers.gradient.lbfgs.state import Settings, Starts, fresh_starts
from torchrelay.solvers.gradient.multistart import best_of_starts, best_searches, first_starts
from torchrelay.solvers.gradient.packing import BLOCKS_PER_SENDER
from torchrelay.utils.tensors import energy, finite_draws, for_draws

_ROUGH = 1e-2
_TRUST = 0.9  # in the multipliers of a proxy, against even ones
_DROP_CHANCE, _DROPPED = 0.35, 0.05


def general_starts(kernel: Kernel, problem: Problem, settings: Settings, efforts: Efforts, seed: int) -> Starts:
    """Those that are worth a general search, start by start."""
    first = partial(_first, kernel, problem, settings, efforts.proxy, seed)
    found, count = first() if problem.init is None else _given(problem, first), efforts.own.starts
    draws = torch.arange(len(problem), device=problem.H.device).repeat(count)
    if count > 1:
        # Proxies that miss a part of the problem would carry most starts to an optimum that is not the problem's.
        covered = has_rounds(problem) and is_covered(problem)
        others = _others(kernel, problem, count - 1, seed, covered)
        found = Candidates._make(map(torch.cat, zip(found, others, strict=True)))
        if covered:
            values = terms_of(problem[draws], found.B, found.F).amax(1).nan_to_num(torch.inf)
            chosen = best_searches(values, len(problem), efforts.own.finalists)
            found, draws = Candidates._make(x[chosen] for x in found), draws[chosen]

    own, terms = problem[draws], unserved_terms(problem[:1]).shape[1]
    x = from_matrices(found.B, found.F, own.H, own.extras)
    multipliers = x.new_full((len(x), terms), 1 / terms)
    if problem.objective != FUNCTION:
        multipliers = multipliers.lerp(found.multipliers, _TRUST)
    return fresh_starts(x, multipliers)._replace(draws=draws)


def _first(kernel: Kernel, problem: Problem, settings: Settings, effort: Effort, seed: int) -> Candidates:
    proxy = proxy_problem(problem)
    small, lift = within_spans(proxy)
    if has_rounds(problem) and effort.starts == 1:
        return through_proxies(kernel, problem, first_starts(kernel, proxy, small))
    rough = Settings(settings.iterations, max(settings.tolerance, _ROUGH), settings.memory)
    best = best_of_starts(kernel, proxy, small, rough, effort, seed)
    if has_rounds(problem):
        return through_proxies(kernel, problem, best.afresh())
    B, F, _, _ = kernel.design(small, best.x)
    return Candidates(*problem.feasible(B, lift(F)), best.multipliers)


def _others(kernel: Kernel, problem: Problem, count: int, seed: int, covered: bool) -> Candidates:
    small, lift = within_spans(proxy_problem(problem))
    starts = extra_starts(small, count, seed)
    if isinstance(problem.objective, CovarianceObjective):
        starts = starts._replace(x=_thinned(small, starts.x, seed))
    if covered:
        return through_proxies(kernel, problem[starts.draws], starts)
    B, F, _, _ = kernel.design(small[starts.draws], starts.x)
    F = torch.cat([lift(part) for part in F.split(len(problem))])
    return Candidates(*problem[starts.draws].feasible(B, F), torch.full_like(starts.multipliers, 1 / small.term_count))


def _given(problem: Problem, otherwise: Callable[[], Candidates]) -> Candidates:
    """The user's start. A design that delivers nothing is stationary, so it cannot serve."""
    assert problem.init is not None
    terms = proxy_problem(problem).term_count
    given = Candidates(*problem.init, problem.weights.new_full((len(problem), terms), 1 / terms))
    x = from_matrices(*problem.init, problem.H, problem.extras)
    usable = finite_draws(x) & (energy(problem.scored(*problem.init).W).sum(-1) > 0)
    if usable.all():
        return given
    return Candidates._make(a.where(for_draws(usable, a), b) for a, b in zip(given, otherwise(), strict=True))


def _thinned(problem: Problem, x: Tensor, seed: int) -> Tensor:
    """Nearly switch off some users' last streams, which are the weakest, differently in each start.

    A rate often gains by giving up a stream, and a search seldom finds out which.
    """
    topology, starts = problem.topology, len(x) // len(problem)
    generator = torch.Generator().manual_seed(seed)
    chances = torch.stack([torch.rand(topology.nodes, 1, generator=generator, device="cpu") for _ in range(starts)])
    from_last = torch.tensor(topology.streams, device="cpu").unsqueeze(1) - torch.arange(x.shape[2], device="cpu")
    factors = torch.where(chances < _DROP_CHANCE**from_last, _DROPPED, 1.0).to(x.dtype).to(x.device)
    return x * factors.repeat_interleave(BLOCKS_PER_SENDER, 1).repeat_interleave(len(problem), 0).unsqueeze(-1)
