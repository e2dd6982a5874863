"""The factored formulation, for the paper's problem: the variables are the factors of `solvers/factors.py`.

Each sender has three blocks in `x`: `B^H`, `U^H` and the mix `[M^H, C^H]`, zero-padded to the same number of columns.
A row belongs to one stream. Only the precoders have limits, since `F` is scaled to full power.

This is the torch implementation of the start, the search and the scoring. `native/` has its twin.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchrelay.model.objectives import CovarianceObjective, as_objective
from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.model.spans import within_spans
from torchrelay.optim.feasible import FeasibleSet, Part
from torchrelay.optim.formulation import Gradient
from torchrelay.optim.lbfgs import lbfgs
from torchrelay.optim.race import Effort, race
from torchrelay.optim.search import Outcome, Settings, Starts
from torchrelay.solvers.factors import Factors, from_design, to_design
from torchrelay.solvers.gradient.factored_mse import FactoredMse, factor_shape
from torchrelay.solvers.gradient.formulation import RelayFormulation
from torchrelay.solvers.gradient.starts import CAUTIOUS_STRIDE, varied_factors
from torchrelay.solvers.starts import informed_factors
from torchrelay.utils.tensors import energy, finite_draws, for_draws, map_tensors, pad_to

FIRST_SCALE = 0.3
"""For each sender; see `FeasibleSet.first_scale`."""
_MIX_SIZE = 0.3
_FAIR = Settings(iterations=30, tolerance=2e-2, memory=4)
_LEAST_FOR_FAIRNESS = 4  # extra starts


def is_factorable(problem: Problem) -> bool:
    topology = problem.topology
    plain = not (problem.extras.tensors() or topology.blocks or topology.base_station)
    return plain and not isinstance(problem.objective, CovarianceObjective)


@dataclass(frozen=True, eq=False)
class Factored(RelayFormulation):
    """Here alone, `problem.weights` may have a third axis, with a weight for each stream."""

    compile: bool = False

    steepest_unpolished = 0.04

    @property
    def block_weights(self) -> list[float]:
        """A precoder's size is its length. The senders share a length of about 1 in `U`, and in the mixes."""
        senders = self.problem.topology.nodes
        return [1, senders**0.5, (_MIX_SIZE * senders) ** 0.5] * senders

    @cached_property
    def feasible_set(self) -> FeasibleSet:
        senders, blocks, *rest = factor_shape(self.problem)
        weight, most = self.problem.weights.new_tensor([self.block_weights, [1, torch.inf, torch.inf] * senders])
        part = Part((senders * blocks, rest[0], rest[1], 2), weight, (most,))
        return FeasibleSet((part,), FIRST_SCALE * senders)

    @cached_property
    def _mse(self) -> FactoredMse:
        return FactoredMse(self.problem)

    @cached_property
    def _spans(self) -> tuple[Problem, Callable[[Tensor], Tensor]]:
        return within_spans(self.problem)

    @property
    def reduced(self) -> Self:
        """The same with a large relay cut down to the spans of its channels. Its `x` means the same."""
        return self.on(self._spans[0])

    def terms(self, x: Tensor) -> tuple[Tensor, Gradient]:
        return self._mse.terms(x)

    def pack(self, factors: Factors) -> Tensor:
        _, _, streams, columns, _ = factor_shape(self.problem)
        mix = torch.cat([factors.M, factors.C], -2) if self.problem.topology.two_way else factors.M
        blocks = torch.stack([pad_to(factor.mH, streams, columns) for factor in (factors.B, factors.U, mix)], 2)
        return torch.view_as_real(blocks.resolve_conj()).flatten(1)

    def unpack(self, x: Tensor) -> Factors:
        problem, real = self.problem, x.reshape(len(x), *factor_shape(self.problem))
        B, U, mix = torch.complex(real[..., 0], -real[..., 1]).mT.unbind(2)
        streams = B.shape[-1]
        M = mix[..., :streams, :]
        C = mix[..., streams : 2 * streams, :] if problem.topology.two_way else torch.zeros_like(M)
        return Factors(B[..., : problem.H.shape[-1], :], U[..., : problem.G.shape[-2], :], M, C)

    def design(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return to_design(self.problem, self.unpack(x))

    def scored(self, x: Tensor) -> ScoredDesign:
        design = self.reduced.score(x)
        return design._replace(F=self._spans[1](design.F))

    def score(self, x: Tensor) -> ScoredDesign:
        """As `scored`, without the reduction."""
        return super().scored(x)

    def informed_start(self) -> Tensor:
        return self.pack(informed_factors(self.problem))

    def starts(self, count: int, seed: int) -> Starts:
        first = self._first_start()
        return first.join(self.extra_starts(count - 1, seed)) if count > 1 else first

    def _first_start(self) -> Starts:
        problem = self.problem
        even = problem.weights.new_full((len(problem), problem.term_count), 1 / problem.term_count)
        if problem.init is None:
            return Starts.at(self.reduced.informed_start(), even)
        factors, multipliers = from_design(problem, *problem.init)
        x = self.pack(factors)
        # A design that delivers nothing is stationary, so it cannot serve as a start.
        usable = finite_draws(x, multipliers.log()) & (energy(factors.U).sum(-1) > 0)
        if usable.all():
            return Starts.at(x, multipliers)
        x = x.where(for_draws(usable, x), self.reduced.informed_start())
        return Starts.at(x, multipliers.where(usable.unsqueeze(1), even))

    def extra_starts(self, count: int, seed: int) -> Starts:
        draws, factors, multipliers = varied_factors(self.reduced.problem, count, seed)
        x = self.pack(factors)
        return Starts(draws, x, multipliers, x.new_full(draws.shape, CAUTIOUS_STRIDE), torch.zeros_like(draws))

    def search(self, starts: Starts, settings: Settings) -> Outcome:
        # One mode for every caller: it has the least overhead, and another would be compiled anew.
        with torch.inference_mode():
            outcome = lbfgs(self.on(self._spans[0]), starts, settings, compile=self.compile)
        return map_tensors(Tensor.clone, outcome)

    def best(self, settings: Settings, effort: Effort, seed: int) -> Outcome:
        problem, starts = self.problem, self.starts(effort.starts, seed)
        if effort.starts > _LEAST_FOR_FAIRNESS and problem.term_count < problem.topology.nodes:
            starts = self._make_fair(starts, settings)
        return race(self.search, starts, len(problem), settings, effort)

    def _make_fair(self, starts: Starts, settings: Settings) -> Starts:
        """Move half of the starts towards the least maximum. A sum readily gives up a user who would pay off later."""
        problem = self.reduced.problem
        chosen = torch.arange(len(starts.x), device=starts.x.device).view(-1, len(problem))[3::4].flatten()
        chosen, terms = torch.cat([chosen, chosen - len(problem)]), problem.topology.nodes
        some = starts.take(chosen)._replace(multipliers=starts.x.new_full((len(chosen), terms), 1 / terms))
        short = Settings(min(settings.iterations, _FAIR.iterations), _FAIR.tolerance, settings.memory)
        fair = self.on(replace(problem, objective=as_objective("max"))).search(some, short)
        return starts._replace(x=starts.x.index_copy(0, chosen, fair.x))
