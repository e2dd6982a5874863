"""The bound for given gains of the modes, and the search for the prices that make it large (step 5 of the proof)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.scoring.bound.modes import Mode, cheapest_mode
from torchrelay.scoring.bound.steps import Steps, shares

_LEAST_GAIN, _LEAST_PRICE, _LEAST_SHARE = 1e-30, 1e-100, 1e-9
# A few Newton steps guide the search. The bound itself needs the minimum to rounding.
_ROUGH, _EXACT = 2, 40


class Prices(NamedTuple):
    """Any positive values give a bound, if `noise` and, for a worst case, `emphasis` add up to 1 over the groups.

    Attributes:
        source: `(n, groups)`, of each group's source power, over its emphasis.
        relay: `(n, 1)`, of the relay's power.
        noise: `(n, groups)`, each group's share of the power that the relay spends on its own noise.
        emphasis: `(n, groups)`, the factor on each group's weights.
    """

    source: Tensor
    relay: Tensor
    noise: Tensor
    emphasis: Tensor


class PriceSearch:
    """Bounds the sum, or if `worst` the largest, of the weighted errors of groups that share the relay's power.

    `weights` and the gains `h` and `g` are `(n, groups, modes)`, each falling along its last axis.
    """

    def __init__(self, weights: Tensor, h: Tensor, g: Tensor, worst: bool) -> None:
        self.used, self.worst = weights > 0, worst
        self.weights = weights
        self.set_gains(h, g)
        even = shares(self.used[..., 0].to(h.dtype), _LEAST_SHARE)
        emphasis = even if worst else torch.ones_like(even)
        # The slopes of the error when all modes get equal power.
        count = self.used.sum(-1, keepdim=True).clamp_min(1)
        a, b = self.h / count, self.g / count * even.unsqueeze(-1)
        slope = weights * a * b / (a * b + a + b + 1).square()
        source, relay = (slope * (b + 1)).sum(-1), ((slope * (a + 1)).sum(-1) * emphasis).sum(-1, keepdim=True)
        self.prices = Prices(source + _LEAST_PRICE, relay + _LEAST_PRICE, even, emphasis)
        self.steps = [Steps(x) for x in self.prices]

    def set_gains(self, h: Tensor, g: Tensor) -> None:
        self.h, self.g = h.clamp_min(_LEAST_GAIN), g.clamp_min(_LEAST_GAIN)
        # The modes are in falling order, so all before one are at least as strong, on the same budget.
        self.most_a, self.most_b = (1 / (1 / x).cumsum(-1) for x in (self.h, self.g))

    def step(self) -> tuple[Tensor, Tensor, Tensor]:
        """Move the prices. Return the rough bound before that, and the power that each mode took on the two hops."""
        source, relay, noise, emphasis = self.prices
        value, mode = self._value(self.prices, _ROUGH)
        up, down = mode.a / self.h * self.used, mode.b / self.g * self.used
        source = source * self.steps[0].factor(up.sum(-1))
        relay = relay * self.steps[1].factor(down.sum((-2, -1)).unsqueeze(-1))
        if noise.shape[-1] > 1:
            loss = self.weights * mode.error * (1 - mode.error) / (mode.a + mode.b + noise.unsqueeze(-1))
            noise = self._shifted(noise, emphasis * loss.sum(-1), self.steps[2])
            if self.worst:
                emphasis = self._shifted(emphasis, (self.weights * mode.error).sum(-1), self.steps[3])
        self.prices = Prices(source + _LEAST_PRICE, relay + _LEAST_PRICE, noise, emphasis)
        return value, up, down

    def bound(self, steps: int) -> Tensor:
        """`(n,)`, the bound at the best prices that so many more steps find."""
        self.steps = [Steps(x) for x in self.prices]
        best, record = self.prices, torch.full_like(self.prices.relay, -torch.inf)
        for _ in range(steps):
            tried, value = self.prices, self.step()[0].unsqueeze(-1)
            best = Prices(*(torch.where(value > record, new, old) for new, old in zip(tried, best, strict=True)))
            record = record.fmax(value)
        return self._value(best, _EXACT)[0].clamp_min(0)

    def _value(self, prices: Prices, newton_steps: int) -> tuple[Tensor, Mode]:
        source, relay, noise, emphasis = (x.unsqueeze(-1) for x in prices)
        weights = torch.where(self.used, self.weights, 1)
        p, q = source / (weights * self.h), relay / (emphasis * weights * self.g)
        mode = cheapest_mode(p, q, noise, self.most_a, self.most_b, newton_steps)
        groups = (self.weights * mode.cost).sum(-1) - prices.source * self.used[..., 0]
        return (prices.emphasis * groups).sum(-1) - prices.relay[:, 0], mode

    @staticmethod
    def _shifted(parts: Tensor, slopes: Tensor, steps: Steps) -> Tensor:
        """Move a whole towards the parts along which the bound rises fastest."""
        return shares(parts * steps.factor(slopes, (parts * slopes).sum(-1, keepdim=True)), _LEAST_SHARE)
