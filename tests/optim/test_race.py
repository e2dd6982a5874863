"""What a draw's starts find decides how many it gets."""

from dataclasses import dataclass, field, replace

import pytest
import torch

from torchrelay.optim.feasible import FeasibleSet, Part
from torchrelay.optim.formulation import by_autograd
from torchrelay.optim.race import Racer, Round, best_of, race, sprint
from torchrelay.optim.search import Settings, Starts

SETTINGS, ROUNDS = Settings(200, 1e-4, 4), [Round(3, 3), Round(5, 3), Round(8, 0)]


@dataclass(frozen=True)
class Wells(Racer):
    """Start i lies near the well at `10 + i`, whose floor is `floors[:, i]`."""

    floors: torch.Tensor
    asked: list = field(default_factory=list)
    feasible_set = FeasibleSet((Part((1, 1, 1, 1), torch.tensor([0.01]).double(), ()),))

    def __len__(self):
        return len(self.floors)

    def take(self, draws):
        return replace(self, floors=self.floors[draws])

    def terms(self, x):
        return by_autograd(lambda x: self.floors.gather(1, x.round().long() - 10) + (x - x.round()).square(), x)

    def smooth_starts(self, number):
        return self.starts(range(number, number + 1), SETTINGS)

    def best(self, settings):
        return race(self, ROUNDS, settings)

    def starts(self, numbers, settings):
        self.asked.append((list(numbers), len(self)))
        x = (10.1 + torch.tensor(numbers).double()).repeat_interleave(len(self)).unsqueeze(1)
        starts = Starts.at(x, torch.ones_like(x))
        return starts._replace(draws=starts.draws % len(self))


def wells():
    floors = [[2, 2, 2, 1, 1, 1, 1, 1], [3, 2, 2, 2, 4, 1, 1, 1], [5, 4, 3, 2, 6, 7, 1.5, 8]]
    return Wells(torch.tensor(floors).double())


@pytest.mark.parametrize("finalists", [1, 3])
def test_a_draw_goes_on_until_enough_starts_agree(finalists):
    outcome = race(problem := wells(), ROUNDS, SETTINGS, finalists)
    assert outcome.value.tolist() == pytest.approx([2, 2, 1.5], rel=1e-4)
    assert problem.asked == [([0, 1, 2], 3), ([3, 4], 2), ([5, 6, 7], 1)]
    assert outcome.converged(SETTINGS).all() and torch.equal(outcome.history[:, -1], outcome.value)


def test_only_a_first_start_that_falls_behind_has_to_race():
    outcome = sprint(problem := wells(), ROUNDS, SETTINGS, torch.ones(3).bool())
    assert outcome.value.tolist() == pytest.approx([2, 2, 1.5], rel=1e-4)
    assert problem.asked[:2] == [([0, 1, 2], 3), ([1, 2], 2)]


def test_starts_that_do_not_fit_in_memory_together_give_the_same(monkeypatch):
    whole = best_of(wells(), range(8), SETTINGS)
    monkeypatch.setattr(Wells, "most_searches", 1)
    parts = best_of(problem := wells(), range(8), SETTINGS)
    assert len(problem.asked) == 8 and whole.value.tolist() == pytest.approx([1, 1, 1.5], rel=1e-4)
    torch.testing.assert_close(parts.value, whole.value)
