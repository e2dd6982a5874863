"""What a search has found: its best point, its history, and whether it has stopped."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.solvers.gradient.lbfgs.state import Settings, Starts, State, fresh_starts
from torchrelay.solvers.gradient.lbfgs.tuning import TUNING


class Outcome(NamedTuple):
    """How each search ended, batch first."""

    x: Tensor
    """The best point."""
    value: Tensor
    iterations: Tensor
    """With those spent before the start."""
    residual: Tensor
    """The least estimate of what is left to gain, which the stopping test compares with the tolerance. It is NaN if
    the search broke down."""
    multipliers: Tensor
    """`State.shares` at that estimate."""
    scale: Tensor
    """`State.scale` at that estimate."""
    history: Tensor
    """`(n, steps + 1)`: the best value at the start and after each iteration. The last repeats."""

    def take(self, searches: Tensor) -> "Outcome":
        return Outcome(*(values[searches] for values in self))

    def afresh(self) -> Starts:
        """New searches from here, one for each draw."""
        return fresh_starts(self.x, self.multipliers.clamp_min(torch.finfo(self.x.dtype).eps))

    def onward(self, draws: Tensor) -> Starts:
        """Starts that go on from here, for searches that belong to `draws`."""
        return self.afresh()._replace(draws=draws, spent=self.iterations)

    def continued(self, later: "Outcome") -> "Outcome":
        """The outcome of the searches that went on from these, with this history before theirs."""
        before, after, spent = self.history.shape[1], later.history.shape[1], self.iterations.unsqueeze(1)
        steps = torch.arange(before + after - 1, device=spent.device)
        columns = torch.where(
            steps <= spent, steps.clamp_max(before - 1), before + (steps - spent).clamp_max(after - 1)
        )
        return later._replace(history=torch.cat([self.history, later.history], 1).gather(1, columns).cummin(1).values)


class Sighting(NamedTuple):
    """What an outcome needs of one `State`."""

    x: Tensor
    value: Tensor
    progress: Tensor
    gap: Tensor
    shares: Tensor
    scale: Tensor

    @classmethod
    def of(cls, state: State) -> "Sighting":
        return cls(state.point[:, 0], state.value, state.progress, state.gap, state.shares, state.scale)


def before_any_step(starts: Starts, state: State) -> Outcome:
    never = state.value[:, 0]
    return Outcome(starts.x, never, starts.spent - 1, never, state.shares, state.scale, state.value[:, :0])


def is_running(outcome: Outcome, settings: Settings) -> Tensor:
    return (outcome.residual >= settings.goal(outcome.x.dtype)) & (outcome.iterations < settings.iterations)


def updated(outcome: Outcome, sightings: Sequence[Sighting], settings: Settings) -> Outcome:
    """Take in some further iterations, up to the one where a search stops. The history is that of these alone."""
    x, *numbers, shares, scale = zip(*sightings, strict=True)
    values, progress, gap = (torch.cat(columns, 1).detach() for columns in numbers)
    counts = outcome.iterations.unsqueeze(1) + torch.arange(1, len(sightings) + 1, device=gap.device)
    remaining = (TUNING.gap_weight * gap).addcmul(
        progress, counts.clamp_min(TUNING.quick_search).to(gap.dtype) / TUNING.quick_search
    )
    residuals = torch.cat([outcome.residual.unsqueeze(1), remaining], 1).cummin(1)
    taken = (residuals.values[:, :-1] >= settings.goal(gap.dtype)) & (counts <= settings.iterations)
    bests = torch.cat([outcome.value.unsqueeze(1), values.masked_fill(~taken, torch.inf)], 1).cummin(1)

    searches, steps = torch.arange(len(gap), device=gap.device), taken.sum(1)
    closest = searches, residuals.indices[searches, steps]
    return Outcome(
        x=torch.stack([outcome.x, *x], 1)[searches, bests.indices[searches, steps]],
        value=bests.values[:, -1],
        iterations=outcome.iterations + steps,
        residual=residuals.values[searches, steps],
        multipliers=torch.stack([outcome.multipliers, *shares], 1)[closest],
        scale=torch.stack([outcome.scale, *scale], 1)[closest],
        history=bests.values[:, 1:],
    )
