"""Searching for the prices that make the lower bound large: steps 4 and 5 of its proof.

`GainSearch` finds a price matrix that makes the gains of one hop's modes small, and `PriceSearch` the prices of power
for those gains. Channels are `(..., Nr, antennas)` on both hops, so a downlink comes as its conjugate transpose.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.model.signal import side_by_side
from torchrelay.utils.tensors import energy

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


_ROUNDING = 64 * torch.finfo(torch.float64).eps
_LEAST_GAIN_SHARE, _LEAST_SINGULAR_VALUE = 1e-7, 1e-8
_MOMENTUM, _LONGEST_TURN = 0.6, 0.45


def own_gains(channels: Tensor, modes: int) -> Tensor:
    """`(..., modes)`, the falling gains of a user who is alone."""
    values = torch.linalg.svdvals(channels)
    return _first((values + _ROUNDING * values[..., :1]).square(), modes)


class GainSearch:
    """The gains of a group of users, `(..., users, Nr, antennas)`, with a power of 1 each, or in all if `pooled`.

    With the channels side by side in `H`, the price matrix is `K = (H M^-1 H^H)^-1`. The diagonal blocks of `M` are
    each user's `share` times the identity, and `M = share^1/2 T^H T share^1/2`. The search only has to be good:
    `proven_gains` holds wherever it ends.
    """

    def __init__(self, channels: Tensor, modes: int, pooled: bool) -> None:
        self.users, self.antennas, self.modes, self.pooled = channels.shape[-3], channels.shape[-1], modes, pooled
        H = side_by_side(channels)
        self.H = torch.linalg.qr(H, mode="r").R if H.shape[-2] > H.shape[-1] else H
        self.energies = energy(channels)
        self.eye = torch.eye(H.shape[-1], dtype=H.dtype, device=H.device)
        owner = torch.arange(H.shape[-1], device=H.device) // self.antennas
        self.blocks = (owner == owner.unsqueeze(-1)).to(H.dtype)
        start = (self.energies > 0) * (1 + self.energies).rsqrt()
        self.share = torch.ones_like(start) if pooled else shares(start, _LEAST_GAIN_SHARE)
        self.steps = Steps(self.share)
        self.spent: Tensor | None = None
        self._move_to(self.eye, torch.zeros_like(self.eye))

    def step(self, power: Tensor, length: float) -> None:
        """Raise the prices along which the modes, which take `power`, have users send in concert or past a limit."""
        spent = shares(_first(power, len(self.eye)), _LEAST_GAIN_SHARE)
        self.spent = spent = spent if self.spent is None else (spent + self.spent) / 2
        precoder = self.inverse * spent.unsqueeze(-2)
        multipliers = self.T @ (precoder @ self.T * self.blocks) @ self.T.mH
        gradient = torch.diag_embed(2 * spent) - multipliers - multipliers.mH
        curvature = 0.3 * spent + 0.7 * spent.square().sum(-1, keepdim=True)
        turn = gradient * (length / (curvature.unsqueeze(-1) + curvature.unsqueeze(-2))) + _MOMENTUM * self.turn
        turn = turn * (1 + energy(turn) / _LONGEST_TURN**2).rsqrt()[..., None, None]
        T = self.T + turn @ self.T
        for _ in range(2):
            # Newton's iteration towards orthonormal columns for each user.
            T = T @ (1.5 * self.eye - 0.5 * (T.mH @ T * self.blocks))
        if not self.pooled:
            used = (precoder * self.inverse.conj()).real.sum(-1).unflatten(-1, (self.users, -1)).sum(-1)
            factor = self.steps.factor(used / used.sum(-1, keepdim=True), self.share)
            self.share = shares(self.share * factor.sqrt(), _LEAST_GAIN_SHARE)
        self._move_to(T, turn)

    def proven_gains(self) -> Tensor:
        """`(..., modes)`: gains `h` such that `sum a_i / h_i <= 1` for every feasible design."""
        V, values, _ = torch.linalg.svd(self.factor, full_matrices=False)
        values = values + _LEAST_SINGULAR_VALUE * values[..., :1] + 1e-100
        priced = (V.mH @ self.H / values.unsqueeze(-1)).unflatten(-1, (self.users, -1)).movedim(-2, -3)
        norms = torch.linalg.svdvals(priced)[..., 0] + _ROUNDING * self.energies.sqrt() / values[..., -1:]
        budget = norms.square().amax(-1, keepdim=True) if self.pooled else norms.square().sum(-1, keepdim=True)
        return _first(values.square() * budget, self.modes)

    def _move_to(self, T: Tensor, turn: Tensor) -> None:
        """Find the rough `gains` at `T`, and keep `T` and the last `turn` in the basis of the modes."""
        inverse = torch.linalg.inv_ex(T).inverse
        self.factor = (self.H * self.share.rsqrt().repeat_interleave(self.antennas, -1).unsqueeze(-2)) @ inverse
        values, basis = torch.linalg.eigh(-(self.factor.mH @ self.factor))
        self.T, self.inverse, self.turn = basis.mH @ T, inverse @ basis, basis.mH @ turn @ basis
        self.gains = _first(-values, self.modes)


def _first(x: Tensor, count: int) -> Tensor:
    """The first entries of the last axis, filled up with zeros."""
    return torch.nn.functional.pad(x, (0, count - x.shape[-1]))


class Mode(NamedTuple):
    """The signal-to-noise ratios `a` and `b` of a mode's two hops, its error, and that error plus what they cost."""

    a: Tensor
    b: Tensor
    error: Tensor
    cost: Tensor


def cheapest_mode(p: Tensor, q: Tensor, share: Tensor, most_a: Tensor, most_b: Tensor, newton_steps: int) -> Mode:
    """Minimize `1 - a b / (a b + a + b + share) + p a + q b` over `0 <= a <= most_a` and `0 <= b <= most_b`.

    The prices `p` and `q` are positive, and `0 < share <= 1`. The minimum lies at zero, on one of the two far edges,
    or at the only local minimum inside.
    """
    inside = _inner_minimum(p, q, share, newton_steps).minimum(most_a)
    a = torch.stack([torch.zeros_like(inside), inside, most_a, _best_reply(most_b, p, share).minimum(most_a)])
    b = _best_reply(a, q, share).minimum(most_b)
    rest = a + b + share
    error = rest / (a * b + rest)
    cost, best = (error + p * a + q * b).min(0, keepdim=True)
    return Mode(a.gather(0, best)[0], b.gather(0, best)[0], error.gather(0, best)[0], cost[0])


def _best_reply(other: Tensor, price: Tensor, share: Tensor) -> Tensor:
    """The best ratio for one hop when that of the other is fixed, which is a convex problem."""
    noise = other + share
    return ((other * noise / price).sqrt() - noise).clamp_min(0) / (1 + other)


def _inner_minimum(p: Tensor, q: Tensor, share: Tensor, steps: int) -> Tensor:
    """`a` at the local minimum with `a, b > 0` if there is one, and otherwise any value that is not negative.

    With the best `b`, `u = a / (1 + a)` and `r^2 = u (share + (1 - share) u)`, the cost falls with `u` at the rate
    `1 + q (1 - share) - 2 sqrt(q) r' - p / (1 - u)^2`. That is concave, so Newton's method descends to its larger
    root from any point above. It runs on `v = 1 - u`, which keeps its digits when `a` is large.
    """
    root, rest = q.sqrt(), 1 - share
    level, bend, highest = 1 + q * rest, root * share.square() / 2, 1 - torch.finfo(p.dtype).eps
    steepest = (1 - root).clamp_min(0) * (1 - rest * root)
    v = (p / steepest.maximum(p)).sqrt().clamp_max(highest)
    for _ in range(steps):
        u, noise, pull = 1 - v, 1 - rest * v, p / v.square()
        r = (u * noise).sqrt()
        rate = level - root * (noise + rest * u) / r - pull
        slope = 2 * pull / v - bend / r**3
        v = torch.where(slope > 0, v - rate.clamp_max(0) / slope, v).clamp_max(highest)
    return (1 - v) / v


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
