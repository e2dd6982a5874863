"""The step rule of the searches for prices."""

import torch
from torch import Tensor

_LONGEST, _GROWTH, _SHRINKAGE, _MOST_EXCESS = 2.0, 1.3, 0.5, 1.5


class Steps:
    """Raises a price whose demand exceeds its supply. An entry's steps shrink when they change direction."""

    def __init__(self, like: Tensor) -> None:
        self.length, self.last = torch.ones_like(like), torch.zeros_like(like)

    def factor(self, demand: Tensor, supply: Tensor | float = 1.0) -> Tensor:
        """What to multiply the price by."""
        excess = (demand / supply).log().nan_to_num(0).clamp(-_MOST_EXCESS, _MOST_EXCESS)
        turned = excess * self.last < 0
        self.length = torch.where(turned, self.length * _SHRINKAGE, self.length * _GROWTH).clamp_max(_LONGEST)
        self.last = excess
        return (self.length * excess).exp()


def shares(x: Tensor, least: float) -> Tensor:
    """Scale the last axis to a sum of 1, with no entry far below `least`."""
    x = (x / x.sum(-1, keepdim=True)).nan_to_num(0).clamp_min(least)
    return x / x.sum(-1, keepdim=True)
