"""What the gradient solver needs of a formulation beyond what the optimizer does: its starts, and its designs."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from torch import Tensor

from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.optim.formulation import Formulation
from torchrelay.optim.lbfgs import lbfgs
from torchrelay.optim.race import Effort
from torchrelay.optim.search import Outcome, Settings, Starts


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
