"""Inequality constraints `c <= 0`, by an augmented Lagrangian whose multipliers move with every accepted step.

With `c` a constraint's level plus a small margin, the merit gains

    (max(0, multiplier + stiffness * c)^2 - multiplier^2) / (2 stiffness)

The stiffness is in proportion to the multiplier, so that the objective's unit does not matter. The margin puts the
merit's minimum just inside the constraints, at a cost of a fraction of the tolerance. So a search ends on a point that
meets them exactly.

Sources: for the merit, R. T. Rockafellar, "The multiplier method of Hestenes and Powell applied to convex programming",
Journal of Optimization Theory and Applications 12, 1973. For the step of `restored`, B. T. Polyak, "Minimization of
unsmooth functionals", USSR Computational Mathematics and Mathematical Physics 9, 1969.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.optim.formulation import Formulation
from torchrelay.optim.levels import AsinhLevels, Levels

_RATE = 0.3  # the share of the way to its force that a multiplier goes in one step, and the most that it grows
_LEAST = 0.2  # A multiplier counts as this much more, so that it can leave zero.
_FIRST_SHARPNESS, _SHARPEN, _MOST_SHARPNESS = 10.0, 1.1, 1e3
_MARGIN = 2.5  # what the margins cost together, in slacks


class Penalty(NamedTuple):
    """What a search knows of its constraints, in levels. Those without a stated shape are `(n, constraints)`."""

    multipliers: Tensor
    sharpness: Tensor
    margin: Tensor
    rounding: Tensor
    pressure: Tensor
    """`(n, 1)`: the violations at the last accepted point, weighted by their forces. It is 0 at a feasible one."""

    @classmethod
    def of(cls, levels: Levels, multipliers: Tensor) -> "Penalty":
        """From the constraints' multipliers in the problem's own units."""
        assert isinstance(levels, AsinhLevels)
        count, zeros = multipliers.shape[1], torch.zeros_like(multipliers)
        in_levels = multipliers * (levels.unit[:, -count:] / levels.unit[:, :1])
        return cls(in_levels, zeros + _FIRST_SHARPNESS, zeros, levels.rounding[:, -count:], zeros[:, :1])

    @property
    def stiffness(self) -> Tensor:
        return self.sharpness * (self.multipliers + _LEAST)

    def forces(self, level: Tensor) -> Tensor:
        """The slope of the cost in each level. It tends to the constraint's Lagrange multiplier."""
        return self.multipliers.addcmul(self.stiffness, level + self.margin).clamp_min(0)

    def cost(self, level: Tensor) -> Tensor:
        """`(n, 1)`. It is written as a product, which does not cancel."""
        stiffness = self.stiffness
        c = (level + self.margin).maximum(-self.multipliers / stiffness)
        return _total(c * self.multipliers.addcmul(stiffness, c, value=0.5))

    def noise(self) -> Tensor:
        """`(n, 1)`: how far rounding may move the cost."""
        return _total(self.multipliers * self.rounding)

    def gap(self, level: Tensor, forces: Tensor) -> Tensor:
        """`(n, 1)`: what it would change in the objective to lie on the active constraints."""
        return _total(forces * level.abs().sub(self.rounding, alpha=8).clamp_min(0))

    def renewed(self, level: Tensor, progress: Tensor, slack: Tensor) -> "Penalty":
        """After a step to a point with these levels, by a search that has lately gained `progress`."""
        forces, c = self.forces(level), level + self.margin
        change = forces - self.multipliers
        multipliers = self.multipliers.add(change.minimum(self.multipliers + _LEAST), alpha=_RATE)
        multipliers = multipliers.clamp_max(1 / torch.finfo(level.dtype).eps)
        # Where the search has caught up with a multiplier and its constraint is still off, make the merit sharper.
        lagging = (change * c > progress) & (c.abs() > self.margin)
        sharpness = self.sharpness.addcmul(lagging, self.sharpness, value=_SHARPEN - 1).clamp_max(_MOST_SHARPNESS)
        margin = (_MARGIN * slack / (1 + _total(multipliers))).maximum(4 * self.rounding)
        return Penalty(multipliers, sharpness, margin, self.rounding, _total(forces * level.clamp_min(0)))


def _total(values: Tensor) -> Tensor:
    return values.sum(1, keepdim=True)


@torch.no_grad()
def restored(formulation: Formulation, x: Tensor, unit: Tensor) -> Tensor:
    """Move each point that rounding could put past a constraint a little way inside. `unit` is the constraints'."""
    feasible, eps, count = formulation.feasible_set, torch.finfo(x.dtype).eps, formulation.constraints
    best, least = x, torch.full_like(x[:, :1], torch.inf)
    for attempt in range(8):
        values, gradient = formulation.terms(x)
        level = values[:, -count:] / unit
        worst = level.amax(1, keepdim=True)
        best, least = x.where(worst < least, best), worst.fmin(least)
        unsafe = least > -4 * eps
        if not unsafe.any():
            break
        excess = (level + 8 * 2**attempt * eps).clamp_min(0)
        weights = torch.cat([torch.zeros_like(values[:, :-count]), (excess > 0) / unit], 1)
        rise, active = feasible.tangent(x, gradient(weights), feasible.touching(x, 16 * eps))
        step = excess.sum(1, keepdim=True) * rise / rise.square().sum(1, keepdim=True).clamp_min(eps)
        x = feasible.project(x - step, active)[0].where(unsafe, x)
    return best
