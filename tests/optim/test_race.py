"""What a draw's starts find decides how many it gets."""

from dataclasses import dataclass, replace

import pytest
import torch

from torchrelay.optim.feasible import FeasibleSet, Part
from torchrelay.optim.formulation import by_autograd
from torchrelay.optim.race import Effort, Racer, best_of, race
from torchrelay.optim.search import Settings, Starts

SETTINGS = Settings(200, 1e-4, 4)


@dataclass(frozen=True)
class Wells(Racer):
    """Start i lies near the well at `10 + i`, whose floor is `floors[:, i]`."""

    floors: torch.Tensor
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
        return race(self, Effort(2, 2), settings)

    def starts(self, numbers, settings):
        x = (10.1 + torch.tensor(numbers).double()).repeat_interleave(len(self)).unsqueeze(1)
        starts = Starts.at(x, torch.ones_like(x))
        return starts._replace(draws=starts.draws % len(self))


def wells():
    """Each draw has a deeper well just after the round in which two of its starts first agree on their best."""
    floors = [[2, 2, 1], [3, 2, 2, 4, 1], [5, 4, 3, 6, 7, 2, 9, 2, 1], [*range(40, 8, -1), 1]]
    return Wells(torch.tensor([row + [50] * (33 - len(row)) for row in floors]).double())


@pytest.mark.parametrize("finalists", [1, 2])
def test_a_draws_starts_double_until_enough_agree_and_at_most_four_times(finalists):
    outcome = race(wells(), Effort(2, 2, finalists), SETTINGS)
    assert outcome.value.tolist() == pytest.approx([2, 2, 2, 9], rel=1e-4)
    assert outcome.converged(SETTINGS).all() and torch.equal(outcome.history[:, -1], outcome.value)


def test_starts_that_do_not_fit_in_memory_together_give_the_same(monkeypatch):
    whole = best_of(wells(), range(8), SETTINGS)
    monkeypatch.setattr(Wells, "most_searches", 1)
    assert whole.value.tolist() == pytest.approx([1, 1, 2, 33], rel=1e-4)
    torch.testing.assert_close(best_of(wells(), range(8), SETTINGS).value, whole.value)
