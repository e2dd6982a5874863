"""What every search method is given, and what it returns."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.utils.tensors import to_longest


class Settings(NamedTuple):
    iterations: int
    tolerance: float
    """A search stops once it expects to gain less than this, in the levels of its formulation. 0 is never."""
    memory: int
    stragglers: int = 0
    """The loop ends early once no more than this many searches are still running."""

    def goal(self, dtype: torch.dtype) -> float:
        """The residual below which a search stops: no finer than rounding allows, and negative for never."""
        return max(self.tolerance, 16 * torch.finfo(dtype).eps) if self.tolerance else -1.0


class Starts(NamedTuple):
    """Where each search begins. Several searches may share a draw."""

    draws: Tensor
    """`(searches,)`, the draw that each belongs to."""
    x: Tensor
    multipliers: Tensor
    """`(searches, columns)`. Those of the terms are positive and sum to 1, and the constraints' are not negative."""
    spent: Tensor
    """`(searches,)`, the iterations that led to `x`. They count towards the limit."""

    @classmethod
    def at(cls, x: Tensor, multipliers: Tensor) -> "Starts":
        """One search for each draw."""
        draws = torch.arange(len(x), device=x.device)
        return cls(draws, x, multipliers, torch.zeros_like(draws))

    def take(self, searches: Tensor) -> "Starts":
        return Starts._make(values[searches] for values in self)


class Outcome(NamedTuple):
    """How each search ended, batch first."""

    x: Tensor
    """The best point that meets the constraints, or else the last."""
    value: Tensor
    """Its largest term, or infinity if it does not meet them."""
    size: Tensor
    """What a change of `value` counts against."""
    violation: Tensor
    """`(n, constraints)`: how far `x` is past each, or 0."""
    unit: Tensor
    """`(n, constraints)`: what a violation counts against."""
    iterations: Tensor
    """With those spent before the start."""
    residual: Tensor
    """The least estimate of what is left to gain, which the stopping test compares with the tolerance. It is NaN if
    the search broke down."""
    multipliers: Tensor
    """`(n, columns)`: the Lagrange multipliers at that estimate."""
    scale: Tensor
    """`(n, all rows)`: each row's inverse curvature at that estimate."""
    history: Tensor
    """`(n, steps + 1)`: the best value at the start and after each iteration. The last repeats."""

    @classmethod
    def without_constraints(cls, x: Tensor, value: Tensor, *rest: Tensor) -> "Outcome":
        return cls(x, value, value.abs(), x[:, :0], x[:, :0], *rest)

    def take(self, searches: Tensor) -> "Outcome":
        return Outcome._make(values[searches] for values in self)

    @property
    def of_terms(self) -> Tensor:
        """The multipliers of the terms alone."""
        return self.multipliers[:, : self.multipliers.shape[1] - self.unit.shape[1]]

    def converged(self, settings: Settings) -> Tensor:
        return self.residual < settings.goal(self.x.dtype)

    def running(self, settings: Settings) -> Tensor:
        return (self.residual >= settings.goal(self.x.dtype)) & (self.iterations < settings.iterations)

    def resume(self, draws: Tensor) -> Starts:
        """Starts that go on from here, for searches that belong to `draws`."""
        terms = self.of_terms.clamp_min(torch.finfo(self.x.dtype).eps)
        return Starts(draws, self.x, torch.cat([terms, self.multipliers[:, terms.shape[1] :]], 1), self.iterations)

    def then(self, later: "Outcome") -> "Outcome":
        """The outcome of the searches that were resumed from these, with this history before theirs."""
        before, after, spent = self.history.shape[1], later.history.shape[1], self.iterations.unsqueeze(1)
        steps = torch.arange(before + after - 1, device=spent.device)
        columns = torch.where(
            steps <= spent, steps.clamp_max(before - 1), before + (steps - spent).clamp_max(after - 1)
        )
        return later._replace(history=torch.cat([self.history, later.history], 1).gather(1, columns).cummin(1).values)

    def join(self, other: "Outcome") -> "Outcome":
        return Outcome._make(map(torch.cat, self._beside(other)))

    def with_rows(self, searches: Tensor, other: "Outcome") -> "Outcome":
        """These outcomes, with those of `searches` replaced."""
        return Outcome._make(whole.index_copy(0, searches, part) for whole, part in self._beside(other))

    def _beside(self, other: "Outcome") -> Iterator[tuple[Tensor, Tensor]]:
        own, new = to_longest([self.history, other.history])
        return zip(self._replace(history=own), other._replace(history=new), strict=True)
