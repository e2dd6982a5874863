"""The global minimum of one mode's priced error, which is not convex (step 5 of the proof)."""

from typing import NamedTuple

import torch
from torch import Tensor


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
