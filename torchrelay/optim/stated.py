"""The formulation of a problem that is stated as torch functions of variables in sets, and of data."""

from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import keystr, tree_flatten_with_path, tree_map_only

from torchrelay.optim.backward import Differentiable, Named, ValuePart
from torchrelay.optim.feasible import FeasibleSet
from torchrelay.optim.formulation import by_autograd
from torchrelay.optim.implicit import Optimum
from torchrelay.optim.levels import Gradient
from torchrelay.optim.race import Effort, race
from torchrelay.optim.search import Outcome, Settings, Starts
from torchrelay.optim.sets import Set
from torchrelay.utils.closures import Replacing, widened
from torchrelay.utils.tensors import selected_draws

Stating = Callable[[dict[str, Any], Any], Tensor]
"""A function of the variables and the data."""

VALUE = "value"
_EFFORT = Effort(first=5, agreeing=5)
_MOST_ENTRIES = 2**23  # of the data and the variables of all searches that run at once


@dataclass(frozen=True, eq=False)
class Stated(Differentiable):
    """Its outputs are the `VALUE` and the tensors of the variables, which are named by their paths."""

    objective: Stating
    subject_to: Stating | None
    variables: dict[str, Set]
    drawn: Named
    """Every tensor that has the draws first: those of the data, the bounds and the user's start, and `like`."""
    layout: Callable[[Named], dict[str, Any]]
    """It puts those back in their places, under the keys "data", "bounds", "init" and "like"."""
    seed: int = 0
    columns: tuple[int, int] = 1, 0
    """The numbers of terms and of constraints."""
    closed_over: tuple[Tensor, ...] = ()
    """The tensors outside the data that get a gradient."""
    in_their_place: Named = field(default_factory=dict)
    learned: frozenset[str] = frozenset()
    """The names of those in `drawn` that get a gradient."""
    widens: bool = False
    """Whether the functions were written for single precision, and are now to run in double."""
    uses_init: bool = True

    @cached_property
    def _arguments(self) -> dict[str, Any]:
        return self.layout(self.drawn)

    @cached_property
    def like(self) -> Tensor:
        return self._arguments["like"]

    @cached_property
    def sets(self) -> dict[str, Set]:
        bounds = self._arguments["bounds"]
        return {name: each.with_bounds(bounds[name], self.like) for name, each in self.variables.items()}

    def __len__(self) -> int:
        return len(self.like)

    @cached_property
    def feasible_set(self) -> FeasibleSet:
        return FeasibleSet(tuple(part for each in self.sets.values() for part in each.parts))

    @property
    def constraints(self) -> int:
        return self.columns[1]

    @property
    def most_searches(self) -> int:
        size = sum(prod(part.shape) for part in self.feasible_set.parts)
        return _MOST_ENTRIES // (size + sum(x.shape[1:].numel() for x in self.drawn.values()))

    def take(self, draws: Tensor) -> Self:
        return replace(self, drawn={name: selected_draws(x, draws) for name, x in self.drawn.items()})

    def point(self, x: Tensor) -> dict[str, Any]:
        views = iter(self.feasible_set.split(x))
        return {name: each.point(*(next(views) for _ in each.parts)) for name, each in self.sets.items()}

    def called(self, function: Stating, point: dict[str, Any]) -> Tensor:
        """What one of the user's functions returns."""
        with self._substituting():
            return function(dict(point), self._arguments["data"])

    def values(self, point: dict[str, Any]) -> Tensor:
        """`(n, columns)`."""
        functions = filter(None, (self.objective, self.subject_to))
        parts = [self.called(function, point).reshape(len(self), -1).to(self.like.dtype) for function in functions]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def terms(self, x: Tensor) -> tuple[Tensor, Gradient]:
        return by_autograd(lambda x: self.values(self.point(x)), x)

    def _substituting(self) -> AbstractContextManager[Any]:
        if not (self.closed_over or self.widens):
            return nullcontext()
        return Replacing(self.closed_over, list(self.in_their_place.values()), self.widens)

    @property
    def init(self) -> dict[str, Any]:
        return self._arguments["init"] if self.uses_init else {}

    def random(self, number: int) -> Tensor:
        """A point that costs nothing, and knows nothing of the problem."""
        generator = np.random.default_rng([self.seed, number])
        return torch.cat([each.random(generator).expand(len(self), -1) for each in self.sets.values()], 1)

    def _start(self, number: int, *, smooth: bool = False) -> Tensor:
        """Where the user gave some of the variables, every start has them, and where all, only the first."""
        given = {} if number and len(self.init) == len(self.sets) else self.init
        seeds = np.random.SeedSequence(self.seed).generate_state(len(self.sets))
        pieces = [
            each.coordinates(given[name])
            if name in given
            else (each.smooth_start if smooth else each.start)(number, int(seed)).expand(len(self), -1)
            for seed, (name, each) in zip(seeds, self.sets.items(), strict=True)
        ]
        return self.feasible_set.within(torch.cat(pieces, 1))

    def starts(self, numbers: range, settings: Settings) -> Starts:
        return self._at(torch.cat([self._start(number) for number in numbers]))

    def smooth_starts(self, number: int) -> Starts:
        return self._at(self._start(number, smooth=True))

    def _at(self, x: Tensor) -> Starts:
        terms, constraints = self.columns
        multipliers = torch.cat([x.new_full((len(x), terms), 1 / terms), x.new_zeros(len(x), constraints)], 1)
        draws = torch.arange(len(x), device=x.device) % len(self)
        return Starts(draws, x, multipliers, torch.zeros_like(draws))

    def best(self, settings: Settings) -> Outcome:
        return race(self, _EFFORT, settings)

    def without_init(self) -> Self:
        return replace(self, uses_init=False) if len(self.init) == len(self.sets) else self

    def doubts_init(self, outcome: Outcome) -> Tensor:
        """So does a search that has not moved, or has not met the constraints."""
        moved = (outcome.x - self._start(0)).abs().amax(1) > torch.finfo(outcome.x.dtype).eps ** 0.5
        stuck = ~(moved & outcome.value.isfinite())
        return torch.stack([stuck, *(self.sets[name].may_be_saddle(point) for name, point in self.init.items())]).any(0)

    def tensors(self) -> Named:
        return {name: x for name, x in self.drawn.items() if name in self.learned}

    def shared(self) -> Named:
        return self.in_their_place

    def recorded(self) -> Self:
        def leaves(tensors: Named) -> Named:
            return {name: x.detach().requires_grad_() for name, x in tensors.items()}

        return replace(self, drawn=self.drawn | leaves(self.tensors()), in_their_place=leaves(self.shared()))

    def in_double(self) -> Self:
        drawn, shared = tree_map_only(Tensor, widened, (self.drawn, self.in_their_place))
        return replace(self, drawn=drawn, in_their_place=shared, widens=self.widens or self.like.dtype != torch.float64)

    def outputs(self, x: Tensor, names: Collection[str] = ()) -> Named:
        return named(self.point(x), "x")[0]

    def value_part(self, optimum: Optimum, cotangents: Named, outputs: Named) -> ValuePart:
        rest = {name: given for name, given in cotangents.items() if name != VALUE}
        return ValuePart(cotangents.get(VALUE, torch.zeros_like(optimum.gain)), rest, {})

    def loss_size(self, cotangents: Named, outputs: Named) -> Tensor:
        """A real variable may lie far from zero, where its size says nothing of how it moves."""
        return super().loss_size(cotangents, {name: x * x.is_complex() for name, x in outputs.items()})


def named(tree: Any, root: str = "") -> tuple[Named, Callable[[Named], Any]]:
    """The tensors of nested tuples, lists and dicts by their paths, and the way back. Other values stay in place."""
    found, structure = tree_flatten_with_path(tree)
    leaves = {root + keystr(path): leaf for path, leaf in found}
    others = {name: None if isinstance(leaf, Tensor) else leaf for name, leaf in leaves.items()}

    def rebuilt(tensors: Named) -> Any:
        return structure.unflatten([tensors.get(name, other) for name, other in others.items()])

    return {name: leaf for name, leaf in leaves.items() if isinstance(leaf, Tensor)}, rebuilt
