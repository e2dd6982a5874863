"""The factored formulation, for the paper's problem: the variables are the factors of `solvers/factors.py`.

Each sender has three blocks in `x`: `B^H`, `U^H` and the mix `[M^H, C^H]`, zero-padded to the same number of columns.
A row belongs to one stream. Only the precoders have limits, since `F` is scaled to full power.

This is the torch implementation of the start, the search and the scoring. `native/` has its twin.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrelay.model.objectives import CovarianceObjective, as_objective
from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.optim.backward import MOST_SLOPE, Named
from torchrelay.optim.feasible import FeasibleSet, Part
from torchrelay.optim.implicit import Optimum
from torchrelay.optim.levels import Gradient
from torchrelay.optim.race import Effort, race
from torchrelay.optim.search import Outcome, Settings, Starts
from torchrelay.solvers.factors import Factors, by_sender, for_receivers, from_design, to_design
from torchrelay.solvers.gradient.factored_mse import FactoredMse, factor_shape
from torchrelay.solvers.gradient.formulation import FIRST_SCALE, RelayFormulation
from torchrelay.solvers.gradient.starts import NAIVE, factored_recipes, kind_of
from torchrelay.solvers.naive import naive_design
from torchrelay.solvers.starts import Recipes, recipe_factors
from torchrelay.utils.tensors import pad_to, squared_moduli

_ALIKE = 3  # the most by which users' gains differ for the informed start to be trusted
_SHARED = 0.8  # From this correlation on, two users count as sharing a channel.
_MISLED = 2  # An informed start that is this many times worse than its search has been no guide.
_FAIR_ITERATIONS, _QUIET = 40, 0.1
_ROUGH = 2e-2  # This formulation has so few plateaus that a rough tolerance ranks its starts.
# A sum has an optimum for each choice of streams to give up.
_EFFORT, _FOR_A_SUM = Effort(first=2, agreeing=2, rough=_ROUGH), Effort(first=8, agreeing=6, rough=_ROUGH)


def is_factorable(problem: Problem) -> bool:
    topology = problem.topology
    plain = not (problem.extras.tensors() or topology.blocks or topology.base_station)
    return plain and not isinstance(problem.objective, CovarianceObjective)


def _are_alike(problem: Problem) -> Tensor:
    """`(n,)`: whether the users have about the same gains and weights, and channels of their own."""
    gains, hops = problem.gains, (hop.detach().flatten(2) for hop in (problem.H, problem.G))
    least, most = torch.cat([gains, problem.weights.square().unsqueeze(1)], 1).aminmax(dim=2)
    products = squared_moduli(torch.stack([hop.bmm(hop.mH) for hop in hops], 1)).triu(1)
    shared = products >= _SHARED**2 * gains.unsqueeze(2) * gains.unsqueeze(3)
    return (most <= _ALIKE * least).all(1) & ~shared.any((1, 2, 3))


@dataclass(frozen=True, eq=False)
class Factored(RelayFormulation):
    steepest_unpolished = MOST_SLOPE

    @property
    def sizes(self) -> tuple[list[float], float]:
        """A precoder's size is its length. The senders share a length of about 1 in `U`, and in the mixes."""
        senders = self.problem.topology.nodes
        return [1, senders**0.5, senders**0.5] * senders, FIRST_SCALE * senders

    @cached_property
    def feasible_set(self) -> FeasibleSet:
        senders, blocks, *rest = factor_shape(self.problem)
        weight, most = self.problem.weights.new_tensor([self.sizes[0], [1, torch.inf, torch.inf] * senders])
        part = Part((senders * blocks, rest[0], rest[1], 2), weight, (most,), typical=0)
        return FeasibleSet((part,), self.sizes[1])

    @cached_property
    def _mse(self) -> FactoredMse:
        return FactoredMse(self.problem)

    @cached_property
    def _spans(self) -> tuple[Problem, Callable[[Tensor], Tensor]]:
        return self.shrinker.within_spans(self.problem)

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
        small, lift = self._spans
        design = small.scored(*to_design(small, self.unpack(x)))
        return design._replace(F=lift(design.F))

    @torch.no_grad()
    def value_gradients(self, optimum: Optimum) -> Named:
        """Autograd would take twice as long."""
        found = dict(zip(("H", "G", "weights"), self._mse.data_gradients(optimum.x, optimum.multipliers), strict=True))
        return found | {name: torch.zeros_like(x) for name, x in self.tensors().items() if name not in found}

    def varied_by(self, recipes: Recipes) -> Tensor:
        return self.pack(recipe_factors(self._spans[0], recipes))

    @cached_property
    def naive(self) -> tuple[Tensor, Tensor]:
        """The start with the naive design's precoders and receivers, and that design's objective."""
        problem, (B, F) = self.problem, naive_design(self.problem)
        design, served = problem.scored(B, F), by_sender(problem.weights, problem) > 0
        factors = for_receivers(problem, B, F, design.W.to(B.dtype), problem.weights)
        x = self.pack(factors._replace(B=B * served[..., None, None]))
        return x, problem.score(design).to(x.dtype)

    def naive_value(self) -> Tensor:
        return self.naive[1]

    def varied(self, numbers: range) -> Tensor:
        problem = self.problem
        recipes, streams = factored_recipes(problem.topology, problem.H.shape[-2], numbers, self.seed, problem.H.dtype)
        x = self.varied_by(recipes).view(len(numbers), len(problem), -1)
        if streams is not None:
            factors = streams.to(x.device)[:, None, :, None, :, None, None]
            x = (x.unflatten(2, factor_shape(problem)) * factors).flatten(2)
        if NAIVE in numbers:
            x[numbers.index(NAIVE)] = self.naive[0]
        return x.flatten(0, 1)

    def prepared(self, x: Tensor, numbers: range, settings: Settings) -> Tensor:
        """The fair starts move towards the least worst MSE."""
        problem, short = self.problem, Settings(min(settings.iterations, _FAIR_ITERATIONS), _ROUGH, settings.memory)
        for quiet in False, True:
            chosen = [i for i, kind in enumerate(map(kind_of, numbers)) if kind.fair and kind.quiet == quiet]
            if chosen and (quiet or problem.objective != "max"):
                fair = self.on(replace(problem.quieter(_QUIET) if quiet else problem, objective=as_objective("max")))
                x[chosen] = fair.search(fair.at(x[chosen].flatten(0, 1)), short).x.view(len(chosen), len(self), -1)
        return x

    def best(self, settings: Settings) -> Outcome:
        """The informed start stands alone where it had little to guess, unless its search belies that.

        It has to guess how far strong users back off, and which streams share their directions.
        """
        problem, topology = self.problem, self.problem.topology
        if self.term_count == 1 or topology.two_way or sum(topology.streams) > problem.H.shape[-2]:
            return race(self, _EFFORT if self.term_count > 1 else _FOR_A_SUM, settings)
        alike = _are_alike(problem)
        if not alike.any():
            return race(self, _EFFORT, settings)
        first = self.informed(settings)
        sound = alike & (first.history[:, 0] <= _MISLED * first.value)
        if not len(doubted := (~sound).nonzero()[:, 0]):
            return first
        return first.with_rows(doubted, race(self.take(doubted), _EFFORT, settings))

    def informed(self, settings: Settings) -> Outcome:
        """The search from the informed start."""
        return self.search(self.at(self.varied(range(1))), settings)

    def point(self, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        factors, multipliers = from_design(self.problem, B, F)
        return self.pack(factors), multipliers

    def search(self, starts: Starts, settings: Settings) -> Outcome:
        return RelayFormulation.search(self.on(self._spans[0]), starts, settings)
