"""The general formulation, for any objective, limits and links: the exact signal model, with gradients by autograd.

The relay gains nothing by forwarding noise from outside the span of its signals, whatever the objective and the
limits. So `F = T D^H`, with `D` the MMSE filters of the first hop, as in `solvers/factors.py`; but `T` is free.

`x` holds each `B_j^H` and then `T^H`, so a row belongs to one stream and a column to one antenna. `F` is scaled so that
the energy of `T` is the relay's power, antenna by antenna if each has a limit. Every power is thus a sum of squares of
entries of `x`, and the limits of `model/limits.py` apply to it as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchrelay.model.limits import relay_factors, relay_limits, source_factors, source_limits
from torchrelay.model.objectives import FUNCTION, CovarianceObjective
from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.model.signal import reception, relay_antenna_powers, row_energies, side_by_side, stray_power
from torchrelay.optim.feasible import FeasibleSet, Part, without_implied
from torchrelay.optim.formulation import AsinhLevels, Gradient, by_autograd
from torchrelay.optim.race import Effort, best_searches, race
from torchrelay.optim.search import Outcome, Settings, Starts
from torchrelay.solvers.factors import mmse_filters
from torchrelay.solvers.gradient.factored import FIRST_SCALE, Factored
from torchrelay.solvers.gradient.formulation import RelayFormulation
from torchrelay.solvers.gradient.proxy import Candidates, has_rounds, is_covered, proxy_problem, through_proxies
from torchrelay.solvers.gradient.starts import drop_streams, general_effort
from torchrelay.utils.devices import to_double
from torchrelay.utils.linalg import identity, solution
from torchrelay.utils.tensors import energy, finite_draws, for_draws

# Autograd makes an iteration dear, and a free `T` is worse conditioned than the paper's factors.
_MEMORY_FACTOR, _TOLERANCE_FACTOR = 2, 0.5
_LEAST_UNIT = 1e-3  # of the gain over a network that delivers nothing
_ROUGH = 1e-2
_TRUST = 0.9  # in the multipliers of a proxy, against even ones


@dataclass(frozen=True, eq=False)
class General(RelayFormulation):
    factored: Callable[[Problem], Factored] = Factored
    """For the proxies that give the starts: the nearest problems of the paper's kind, which are far cheaper."""

    @cached_property
    def feasible_set(self) -> FeasibleSet:
        problem, like = self.problem, self.problem.weights
        (senders, relay, antennas), streams = problem.H.shape[1:], max(problem.topology.streams)
        used = problem.topology.precoder_mask(like.device)[..., 0]
        at_sources = without_implied(source_limits(problem.extras, like), used)
        at_relay = without_implied(relay_limits(problem.extras, like), used.new_ones(1, relay))
        sources = Part((senders, streams, antennas, 2), like.new_ones(senders), at_sources)
        return FeasibleSet(
            (sources, Part((1, senders * streams, relay, 2), like.new_ones(1), at_relay)), FIRST_SCALE * senders
        )

    def design(self, x: Tensor) -> tuple[Tensor, Tensor]:
        B, T = (torch.view_as_complex(part).mH for part in self.feasible_set.split(x))
        F = T[:, 0] @ mmse_filters(self._signals(B)).mH
        powers = relay_antenna_powers(self.problem.H, B, F, self.problem.extras)
        return B, self._with_powers(F, powers, row_energies(T[:, 0]))

    def point(self, B: Tensor, F: Tensor) -> Tensor:
        """The `x` of a design, less any noise that `F` forwards from outside the span of the signals."""
        S = to_double(self._signals(B))
        R = mmse_filters(S).mH @ S
        ridge = (1e-9 * energy(R).sqrt() + 1e-30)[:, None, None] * identity(R.shape[-1], R)
        T = solution(R + ridge, (to_double(F) @ S).mH).mH
        T = (T / energy(T).sqrt().clamp_min(1e-30)[:, None, None]).to(B.dtype).to(B.device)
        T = self._with_powers(T, row_energies(T), relay_antenna_powers(self.problem.H, B, F, self.problem.extras))
        return torch.cat([torch.view_as_real(part.mH.resolve_conj()).flatten(1) for part in (B, T)], 1)

    def _signals(self, B: Tensor) -> Tensor:
        """`S`, in units of the noise at the relay, that from the uplinks' errors included."""
        S, stray = side_by_side(self.problem.H @ B), stray_power(B, self.problem.extras)
        return S if stray is None else S * (1 + stray.sum(-1)).rsqrt()[:, None, None]

    def _with_powers(self, matrix: Tensor, powers: Tensor, wanted: Tensor) -> Tensor:
        """Scale a matrix whose rows have `powers`, so that each group of the finest limit has what is `wanted`."""
        finest, least = self.feasible_set.parts[1].limits[0], torch.finfo(powers.dtype).tiny ** 0.5
        powers, wanted = finest.total(powers.unsqueeze(1)), finest.total(wanted.unsqueeze(1))
        return matrix * ((wanted + least**1.5) / (powers + least)).sqrt().mT

    def scored(self, x: Tensor) -> ScoredDesign:
        """Cleared of any rounding past the limits."""
        problem, (B, F) = self.problem, self.design(x)
        B = B * source_factors(B, problem.extras).detach()
        return problem.scored(B, F * relay_factors(problem.H, B, F, problem.extras).detach())

    def terms(self, x: Tensor) -> tuple[Tensor, Gradient]:
        twice = torch.is_grad_enabled()
        return by_autograd(lambda x: self._terms_of(*self.design(x), twice), x)

    def _terms_of(self, B: Tensor, F: Tensor, twice: bool = False) -> Tensor:
        """The receivers are optimal, so their own change counts only where the terms are differentiated `twice`."""
        problem = self.problem
        heard = reception(problem.H, problem.G, B, F, problem.topology, problem.extras)
        with torch.set_grad_enabled(twice):
            W = heard.mmse_receivers()
        return problem.objective.from_covariances(heard.error_covariance(W), problem.weights, problem.topology)

    def levels(self, x: Tensor) -> AsinhLevels:
        """The unit is the objective's distance from 0, or from its value when nothing gets through if that is less.

        So the tolerance is relative to an MSE, to its gain at low SNR, and to a rate.
        """
        origin = self._terms_of(*self.design(x), torch.is_grad_enabled()).amax(1, keepdim=True)
        gain = (self.problem.unserved_terms().amax(1, keepdim=True) - origin).abs().nan_to_num(0, 0)
        unit = origin.abs().clamp(_LEAST_UNIT * gain, gain).where(gain > 0, origin.abs())
        unit = unit.maximum(256 * torch.finfo(x.dtype).eps * origin.abs())
        return AsinhLevels(origin, unit.where(unit > 0, 1))

    def adapt(self, settings: Settings) -> Settings:
        return Settings(settings.iterations, _TOLERANCE_FACTOR * settings.tolerance, _MEMORY_FACTOR * settings.memory)

    def starts(self, count: int, seed: int) -> Starts:
        proxy = self.factored(proxy_problem(self.problem))
        found = self._candidates(proxy, proxy.starts(count, seed))
        first = self._given_or(lambda: Candidates._make(values[: len(self.problem)] for values in found))
        rest = (values[len(self.problem) :] for values in found)
        return self._starts_at(Candidates._make(map(torch.cat, zip(first, rest, strict=True))))

    def best(self, settings: Settings, effort: Effort, seed: int) -> Outcome:
        problem, proxy = self.problem, self.factored(proxy_problem(self.problem))
        own = general_effort(problem, effort)
        found = self._given_or(partial(self._best_of_proxy, proxy, settings, effort, seed))
        if own.starts > 1:
            others = proxy.extra_starts(own.starts - 1, seed)
            if isinstance(problem.objective, CovarianceObjective):
                others = others._replace(x=drop_streams(problem, others.x, seed))
            # Proxies that miss a part of the problem would carry most starts to an optimum that is not the problem's.
            covered = has_rounds(problem) and is_covered(problem)
            if covered:
                more = through_proxies(self.factored, problem[others.draws], others)
            else:
                even = torch.full_like(others.multipliers, 1 / others.multipliers.shape[1])
                more = self._candidates(proxy, others)._replace(multipliers=even)
            found = Candidates._make(map(torch.cat, zip(found, more, strict=True)))
            if covered:
                values = self.take(self._draws_of(found))._terms_of(found.B, found.F).amax(1).nan_to_num(torch.inf)
                chosen = best_searches(values, len(problem), own.finalists)
                found = Candidates._make(values[chosen] for values in found)
        return race(self.search, self._starts_at(found), len(problem), self.adapt(settings), own)

    def _best_of_proxy(self, proxy: Factored, settings: Settings, effort: Effort, seed: int) -> Candidates:
        if has_rounds(self.problem) and effort.starts == 1:
            return through_proxies(self.factored, self.problem, proxy.starts(1, seed))
        best = proxy.best(settings._replace(tolerance=max(settings.tolerance, _ROUGH)), effort, seed).restart()
        if has_rounds(self.problem):
            return through_proxies(self.factored, self.problem, best)
        return self._candidates(proxy, best)

    def _candidates(self, proxy: Factored, starts: Starts) -> Candidates:
        B, F = proxy.take(starts.draws).design(starts.x)
        return Candidates(*self.problem[starts.draws].feasible(B, F), starts.multipliers)

    def _given_or(self, otherwise: Callable[[], Candidates]) -> Candidates:
        """The user's start, if there is one. A design that delivers nothing is stationary, so it cannot serve."""
        problem = self.problem
        if problem.init is None:
            return otherwise()
        terms = proxy_problem(replace(problem, init=None)).term_count
        given = Candidates(*problem.init, problem.weights.new_full((len(problem), terms), 1 / terms))
        usable = finite_draws(self.point(*problem.init)) & (energy(problem.scored(*problem.init).W).sum(-1) > 0)
        if usable.all():
            return given
        return Candidates._make(a.where(for_draws(usable, a), b) for a, b in zip(given, otherwise(), strict=True))

    def _starts_at(self, found: Candidates) -> Starts:
        draws, terms = self._draws_of(found), self.problem[:1].unserved_terms().shape[1]
        x = self.take(draws).point(found.B, found.F)
        multipliers = x.new_full((len(x), terms), 1 / terms)
        if self.problem.objective != FUNCTION:
            multipliers = multipliers.lerp(found.multipliers, _TRUST)
        return Starts.at(x, multipliers)._replace(draws=draws)

    def _draws_of(self, found: Candidates) -> Tensor:
        return torch.arange(len(found.B), device=found.B.device) % len(self.problem)
