"""What the gradient solver needs of a formulation beyond what the optimizer does: its starts, and its designs."""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchrelay.model.objectives import CovarianceObjective, RateObjective
from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.model.signal import row_energies
from torchrelay.model.spans import Shrinker
from torchrelay.optim.backward import Differentiable, Named, ValuePart
from torchrelay.optim.implicit import Optimum
from torchrelay.optim.lbfgs import lbfgs
from torchrelay.optim.levels import LogitLevels
from torchrelay.optim.search import Outcome, Settings, Starts
from torchrelay.solvers.gradient.backward import split_by_terms, without_gauge
from torchrelay.utils.tensors import energy, finite_draws, map_tensors

FIRST_SCALE = 0.3
"""For each transmitter; see `FeasibleSet.first_scale`."""
# The searches that run at once stand for at most about this many channel entries. On a CPU it is for each thread.
_MOST_ENTRIES = {"cpu": 2**23, "accelerator": 2**26}
_SILENT = 1e-3  # what a design takes off a user's MSE, over the same for the best served one


@dataclass(frozen=True, eq=False)
class RelayFormulation(Differentiable):
    """One way to write a `Problem` in variables `x`. Its terms are those of the problem's objective."""

    problem: Problem
    seed: int = 0
    compile: bool = False

    def __len__(self) -> int:
        return len(self.problem)

    @property
    def kernel_name(self) -> str:
        return "torch"

    @property
    def most_searches(self) -> int:
        H, G = self.problem.H, self.problem.G
        most = _MOST_ENTRIES["cpu"] * torch.get_num_threads() if H.is_cpu else _MOST_ENTRIES["accelerator"]
        return most // (H.shape[1:].numel() + G.shape[1:].numel())

    def on(self, problem: Problem) -> Self:
        """The same formulation of another problem of these sizes."""
        return replace(self, problem=problem)

    def take(self, draws: Tensor) -> Self:
        return self.on(self.problem[draws])

    @cached_property
    def fixed_levels(self) -> LogitLevels | None:
        """For a built-in objective: relative to an MSE, to its gain at a low SNR, and to a rate."""
        objective, weights, topology = self.problem.objective, self.problem.weights, self.problem.topology
        if isinstance(objective, RateObjective):
            return LogitLevels.negative(weights.amax(1, keepdim=True))
        if isinstance(objective, CovarianceObjective):
            return None
        return LogitLevels.below(objective.value(weights * topology.stream_counts(weights.device), topology)[:, None])

    @property
    def shrinker(self) -> Shrinker:
        return Shrinker()

    @property
    @abstractmethod
    def sizes(self) -> tuple[list[float], float]:
        """The feasible set's weights and first scale, as plain numbers."""

    @abstractmethod
    def naive_value(self) -> Tensor:
        """`(n,)`: the objective of the naive design."""

    @abstractmethod
    def varied(self, numbers: range) -> Tensor:
        """The `x` of these starts, start by start, before any search."""

    def smooth_start(self) -> Tensor:
        """A feasible `x` from which a few steps of an unrolled search do well."""
        return self.varied(range(1))

    @abstractmethod
    def point(self, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        """The `x` that stands for a design or a better one, and the terms' multipliers there."""

    @property
    def term_count(self) -> int:
        return self.problem.term_count

    def starts(self, numbers: range, settings: Settings) -> Starts:
        x = self.varied(numbers).unflatten(0, (len(numbers), -1))
        starts = self.at(self.prepared(x, numbers, settings).flatten(0, 1))
        if self.problem.init is not None and 0 in numbers:
            first = self.given_or(starts.x[: len(self)])
            starts.x[: len(self)], starts.multipliers[: len(self)] = first.x, first.multipliers
        return starts

    def smooth_starts(self, number: int) -> Starts:
        if number:
            return self.at(self.feasible_set.within(self.varied(range(number, number + 1))))
        return self.given_or(self.smooth_start())

    def without_init(self) -> Self:
        return self if self.problem.init is None else self.on(replace(self.problem, init=None))

    def doubts_init(self, outcome: Outcome) -> Tensor:
        """No gradient leads a silent user or stream to speak. A stream that has only faded was given up by choice."""
        problem, topology = self.problem, self.problem.topology
        assert problem.init is not None
        _, _, W, mse = problem.scored(*problem.init)
        gains = topology.stream_counts(mse.device) - mse
        silent = gains <= _SILENT * gains.amax(1, keepdim=True)
        lacks_a_stream = (topology.receiver_mask(W.device)[:, 0] & (row_energies(W.mT) == 0)).any(2)
        return ((silent | lacks_a_stream) & (problem.weights > 0)).any(1)

    def given_or(self, x: Tensor) -> Starts:
        """One start for each draw: the user's, or else `x`. A design that delivers nothing cannot serve."""
        problem, fallback = self.problem, self.at(x)
        if problem.init is None:
            return fallback
        given, multipliers = self.point(*problem.init)
        usable = finite_draws(given, multipliers.log()) & (energy(problem.scored(*problem.init).W).sum(-1) > 0)
        return Starts.at(given.where(usable[:, None], x), multipliers.where(usable[:, None], fallback.multipliers))

    def at(self, x: Tensor) -> Starts:
        """Starts with even multipliers, for points that come start by start."""
        draws = torch.arange(len(x), device=x.device) % len(self)
        return Starts(draws, x, x.new_full((len(x), self.term_count), 1 / self.term_count), torch.zeros_like(draws))

    @abstractmethod
    def prepared(self, x: Tensor, numbers: range, settings: Settings) -> Tensor:
        """Take these starts, `(starts, n, size)`, through any easier problems of their kinds. It overwrites `x`."""

    @abstractmethod
    def design(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The `(B, F)` that a feasible `x` stands for. It is differentiable."""

    def tensors(self) -> Named:
        problem = self.problem
        extras = [name for name, x in problem.extras._asdict().items() if x is not None]
        names = "H", "G", "weights", *(("init B", "init F") if problem.init else ()), *extras
        return dict(zip(names, problem.tensors(), strict=True))

    def recorded(self) -> Self:
        return self.on(self.problem.map_tensors(lambda x: x.detach().requires_grad_()))

    def in_double(self) -> Self:
        return self.on(self.problem.in_double())

    def outputs(self, x: Tensor, names: Collection[str]) -> Named:
        B, F = without_gauge(self.problem, *self.design(x))
        return self.problem.scored(B, F)._asdict() if {"W", "mse"} & {*names} else {"B": B, "F": F}

    def value_part(self, optimum: Optimum, cotangents: Named, outputs: Named) -> ValuePart:
        """Every tied term follows the optimal value. What its own weights add to that is no change of an MSE."""
        problem = self.problem
        if "mse" not in cotangents or isinstance(problem.objective, CovarianceObjective):
            return ValuePart(torch.zeros_like(optimum.gain), cotangents, {})
        amounts, rest = split_by_terms(problem, optimum.tied, cotangents["mse"])
        own = problem.objective.for_receivers(amounts, problem.topology) * outputs["mse"]
        return ValuePart(amounts.sum(1), cotangents | {"mse": rest}, {"weights": -own})

    def data_slope(self, gradients: Named, outcome: Outcome) -> Tensor:
        """That in the channels."""
        channels = [(gradients[name], x) for name, x in self.tensors().items() if x.is_complex()]
        parts = [(energy(gradient) * energy(x)).reshape(len(x), -1) for gradient, x in channels]
        return torch.cat(parts, 1).sum(1).sqrt()

    def scored(self, x: Tensor) -> ScoredDesign:
        """That design with its receivers and exact errors."""
        return self.problem.scored(*self.design(x))

    def search(self, starts: Starts, settings: Settings) -> Outcome:
        # One mode for every caller: it has the least overhead, and another would be compiled anew.
        with torch.inference_mode(self.fixed_levels is not None):
            outcome = lbfgs(self.on(self.problem), starts, settings, compile=self.compile)
        return map_tensors(Tensor.clone, outcome)
