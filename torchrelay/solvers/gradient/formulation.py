"""What the gradient solver needs of a formulation beyond what the optimizer does: its starts, and its designs."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchrelay.model.objectives import CovarianceObjective, RateObjective
from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.optim.formulation import AsinhLevels, Formulation, Levels, LogitLevels
from torchrelay.optim.lbfgs import lbfgs
from torchrelay.optim.race import Effort
from torchrelay.optim.search import Outcome, Settings, Starts

_LEAST_UNIT = 1e-3  # of the gain over a network that delivers nothing


@dataclass(frozen=True, eq=False)
class RelayFormulation(Formulation):
    """One way to write a `Problem` in variables `x`. Its terms are those of the problem's objective."""

    problem: Problem

    steepest_unpolished: ClassVar[float] = 0
    """Up to this slope in `x`, over that in the channels, a point gives the gradient of the optimal value as it is."""

    @property
    def kernel_name(self) -> str:
        return "torch"

    def on(self, problem: Problem) -> Self:
        """The same formulation of another problem of these sizes."""
        return replace(self, problem=problem)

    def take(self, draws: Tensor) -> Self:
        return self.on(self.problem[draws])

    def levels(self, x: Tensor) -> Levels:
        """Relative to an MSE, to its gain at a low SNR, and to a rate."""
        if self.fixed_levels:
            return self.fixed_levels
        origin = self.terms(x)[0].amax(1, keepdim=True)
        # The unit is the distance from 0, or from the value when nothing gets through if that is less.
        gain = (self.problem.unserved_terms().amax(1, keepdim=True) - origin).abs().nan_to_num(0, 0)
        unit = origin.abs().clamp(_LEAST_UNIT * gain, gain).where(gain > 0, origin.abs())
        unit = unit.maximum(256 * torch.finfo(x.dtype).eps * origin.abs())
        return AsinhLevels(origin, unit.where(unit > 0, 1))

    @cached_property
    def fixed_levels(self) -> LogitLevels | None:
        """Those of a built-in objective, which do not depend on the start."""
        objective, weights, topology = self.problem.objective, self.problem.weights, self.problem.topology
        if isinstance(objective, RateObjective):
            return LogitLevels.negative(weights.amax(1, keepdim=True))
        if isinstance(objective, CovarianceObjective):
            return None
        return LogitLevels.below(objective.value(weights * topology.stream_counts(weights.device), topology)[:, None])

    @abstractmethod
    def starts(self, count: int, seed: int) -> Starts:
        """`count` starts for each draw, start by start. The first is from any `init`. All are differentiable."""

    @abstractmethod
    def design(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The `(B, F)` that a feasible `x` stands for. It is differentiable."""

    def scored(self, x: Tensor) -> ScoredDesign:
        """That design with its receivers and exact errors."""
        return self.problem.scored(*self.design(x))

    def adapt(self, settings: Settings) -> Settings:
        """The settings with which a search here does what the user's ask for."""
        return settings

    def search(self, starts: Starts, settings: Settings) -> Outcome:
        return lbfgs(self, starts, settings)

    @abstractmethod
    def best(self, settings: Settings, effort: Effort, seed: int) -> Outcome:
        """The outcome of each draw's best start."""
