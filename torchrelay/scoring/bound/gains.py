"""The gains of one hop's modes, and the search for a price matrix that makes them small (step 4 of the proof).

Channels are `(..., Nr, antennas)` on both hops, so a downlink comes as its conjugate transpose.
"""

import torch
from torch import Tensor

from torchrelay.model.signal import side_by_side
from torchrelay.scoring.bound.steps import Steps, shares
from torchrelay.utils.tensors import energy

# What rounding may take from a product or a singular value, over the norm of the matrix.
_ROUNDING = 64 * torch.finfo(torch.float64).eps
_LEAST_SHARE, _LEAST_SINGULAR_VALUE = 1e-7, 1e-8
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
        self.share = torch.ones_like(start) if pooled else shares(start, _LEAST_SHARE)
        self.steps = Steps(self.share)
        self.spent: Tensor | None = None
        self._move_to(self.eye, torch.zeros_like(self.eye))

    def step(self, power: Tensor, length: float) -> None:
        """Raise the prices along which the modes, which take `power`, have users send in concert or past a limit."""
        spent = shares(_first(power, len(self.eye)), _LEAST_SHARE)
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
            self.share = shares(self.share * factor.sqrt(), _LEAST_SHARE)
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
