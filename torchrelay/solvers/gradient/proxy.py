"""Coming close to a general optimum through problems of the paper's kind, which are far cheaper to search.

A few short searches follow one another, each on the proxy that fits the last one's design:

- A rate becomes a weighted sum of the streams' errors, with the weights of its tangent.
- A node's limits merge into one weighted sum of them. That is a plain limit once each antenna's channel is scaled by
  its price, which rises while the antenna is past its limit.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrelay.model.limits import relay_factors, relay_limits, source_factors, source_limits
from torchrelay.model.objectives import CovarianceObjective
from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.model.signal import NO_EXTRAS, relay_antenna_powers, row_energies
from torchrelay.optim.feasible import without_implied
from torchrelay.optim.search import Settings, Starts
from torchrelay.solvers.factors import by_sender
from torchrelay.solvers.gradient.factored import Factored

_ROUNDS = 6
_ROUND = Settings(iterations=20, tolerance=0.05, memory=4)
_FORESIGHT = 0.9  # A tangent is taken this share of the errors' last change ahead of them.
_MOST_PRICE_STEP = 10.0
_NEVER = 4.0  # a limit that cannot bind, since no node's power exceeds 1


class Candidates(NamedTuple):
    """Feasible designs, and the multipliers of the proxy's terms that go with them."""

    B: Tensor
    F: Tensor
    multipliers: Tensor


def proxy_problem(problem: Problem) -> Problem:
    """The paper's problem with an objective of the MSEs, and with the noise that channel errors add at full power."""
    H, G, extras = problem.H, problem.G, problem.extras
    if extras.uplink_error is not None:
        H = H * (1 + extras.uplink_error.sum(-1)).rsqrt()[:, None, None, None]
    if extras.downlink_error is not None:
        G = G * (1 + extras.downlink_error).rsqrt()[..., None, None]
    objective, weights = problem.objective.proxy(problem.weights, problem.topology)
    return replace(problem, H=H, G=G, weights=weights, objective=objective, init=None, extras=NO_EXTRAS)


def has_rounds(problem: Problem) -> bool:
    """Whether one proxy can fit better than another."""
    return _has_antenna_limits(problem) or _has_tangents(problem)


def is_covered(problem: Problem) -> bool:
    """Whether a design that no proxy improves is stationary in the problem itself."""
    extras = problem.extras._replace(source_antenna_power=None, relay_antenna_power=None)
    return not extras.tensors() and (_has_tangents(problem) or not isinstance(problem.objective, CovarianceObjective))


def through_proxies(factored: Callable[[Problem], Factored], problem: Problem, starts: Starts) -> Candidates:
    """From the one start of each draw."""
    plain = proxy = proxy_problem(problem)
    starts = starts._replace(draws=torch.arange(len(problem), device=starts.draws.device))
    prices = _Prices(problem) if _has_antenna_limits(problem) else None
    errors = None
    if _has_tangents(problem):
        errors = _stream_errors(plain, factored(plain).scored(starts.x))
        before = torch.ones_like(errors)

    for done in range(1, _ROUNDS + 1):
        if errors is not None:
            ahead = (errors * (errors / before) ** _FORESIGHT).clamp_max(1)
            weights = problem.objective.tangent_weights(ahead, problem.weights, problem.topology)
            assert weights is not None
            proxy = replace(proxy, weights=weights)
        if prices:
            sources, relay = prices.scales()
            proxy = replace(proxy, H=plain.H * sources.mT, G=plain.G * relay.mT.unsqueeze(1))
        formulation = factored(proxy)
        outcome = formulation.search(starts, _ROUND)
        starts, design = outcome.restart(), formulation.scored(outcome.x)
        if errors is not None and done < _ROUNDS:
            errors, before = _stream_errors(proxy, design), errors
        if prices and done < _ROUNDS:
            prices.update(plain.H, design.B * sources, design.F * relay)

    B, F = design.B, design.F
    if prices:
        B, F = B * sources, F * relay
        B = B * source_factors(B, problem.extras)
        F = F * relay_factors(plain.H, B, F, problem.extras._replace(uplink_error=None))
    return Candidates(*problem.feasible(B, F), outcome.multipliers)


class _Prices:
    """The weights, summing to 1 for each node, with which its limits merge."""

    def __init__(self, problem: Problem) -> None:
        _, self._relay, self._antennas = problem.H.shape[1:]
        sources, like = problem.topology.precoder_mask(problem.H.device)[..., 0], problem.weights
        width, tables = max(self._relay, self._antennas), []
        for limits, used in (source_limits, sources), (relay_limits, sources.new_ones(1, self._relay)):
            *antennas, node = without_implied(limits(problem.extras, like), used)
            each = (antennas[0].most if antennas else like.new_full((), _NEVER)).expand(len(like), *used.shape)
            each = pad(each, (0, width - used.shape[1]), value=_NEVER)
            tables.append(torch.cat([each, node.most.expand(len(like), -1, 1)], -1))
        # `(n, J + 1, antennas + 1)`: for each sender and then the relay, each antenna's limit and then the node's.
        self._limits = torch.cat(tables, 1).clamp_max(_NEVER)
        each = self._limits[..., :-1] * self._padded(sources, sources.new_ones(self._relay))
        total = each.sum(-1, keepdim=True)
        # All antennas start at one price. The looser their limits, the more of it is the node's.
        of_antennas = total.clamp_min(1) ** -4
        self._weights = torch.cat([of_antennas * each / total, 1 - of_antennas], -1)

    def scales(self) -> tuple[Tensor, Tensor]:
        """The factors from the rows of the proxy's `B` and `F` to the real ones."""
        prices = self._weights / self._limits
        prices = prices[..., :-1] + prices[..., -1:]
        scales = prices.maximum(1e-4 * prices.amax(-1, keepdim=True)).rsqrt().unsqueeze(-1)
        return scales[:, :-1, : self._antennas], scales[:, -1, : self._relay]

    def update(self, H: Tensor, B: Tensor, F: Tensor) -> None:
        powers = self._padded(row_energies(B), relay_antenna_powers(H, B, F))
        loads = torch.cat([powers, powers.sum(-1, keepdim=True)], -1) / self._limits
        # For a node that backs off, the loads count relative to one another.
        usual = (self._weights * loads).sum(-1, keepdim=True)
        weights = self._weights * (loads / usual).nan_to_num(1).clamp(1 / _MOST_PRICE_STEP, _MOST_PRICE_STEP)
        self._weights = weights / weights.sum(-1, keepdim=True)

    def _padded(self, sources: Tensor, relay: Tensor) -> Tensor:
        width = self._limits.shape[-1] - 1
        return torch.cat([pad(x, (0, width - x.shape[-1])) for x in (sources, relay.unsqueeze(-2))], -2)


def _stream_errors(problem: Problem, design: ScoredDesign) -> Tensor:
    """`(n, J, streams)`, which for MMSE receivers are 1 less each stream's gain."""
    B, F, W = (x.to(problem.H.dtype) for x in design[:3])
    wanted = (problem.G.flatten(1, 2) @ F).view_as(problem.G) @ by_sender(problem.H @ B, problem)
    return (1 - (W.conj() * wanted).real.sum(2)).clamp(16 * torch.finfo(problem.weights.dtype).eps, 1)


def _has_antenna_limits(problem: Problem) -> bool:
    return problem.extras.source_antenna_power is not None or problem.extras.relay_antenna_power is not None


def _has_tangents(problem: Problem) -> bool:
    weights = problem.weights[:1]
    return problem.objective.tangent_weights(weights.unsqueeze(-1), weights, problem.topology) is not None
