"""Each user's MSE as a function of the factors, and its analytic gradient.

The factors are those of `torchrelay.solvers.factors`, with receiver j the one that decodes sender j. They are held
as their conjugate transposes, so that the users' blocks stack as rows; a name ending in `h` is such a transpose.
With `R = D^H S` the covariance of the relay's estimates, `E = I - R` their error covariance and `F = T D^H`:

    Y_j = G_j T      p = tr(T R T^H)      W_j = (Y_j R Y_j^H - own signal + p I)^-1 (Y_j R)_j

    mse_j = tr(Delta_j R Delta_j^H) + tr(Theta_j E Theta_j^H) + p |W_j|^2        Delta_j = W_j^H Y_j - Theta_j

`Theta_j` selects the wanted streams and holds what the receiver cancels. Scaling `F` to full power is the same as
scaling the receivers' noise by `p`. No term is negative, so none cancels at high SNR.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.solvers.gradient.algebra import Matrix


class Constants(NamedTuple):
    """The constants of the search, each `(tiles, J, ..., lanes)`."""

    Hh: Tensor
    G: Tensor
    weights: Tensor
    """Scaled so that the objective is 1 when nothing gets through."""
    streams: Tensor
    """`(tiles, J, streams, lanes)`: 1 for a stream, 0 for padding."""


def evaluate(algebra: type[Matrix], constants: Constants, x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Return the MSE `(tiles, J, lanes)` at `x`, and the map from weights `c` to the gradient of `sum_j c_j mse_j`.

    `x` is `(tiles, kinds, J, streams, antennas, 2, lanes)`. Its kinds are `B^H`, `U^H`, `M^H` and, in two-way,
    `C^H`, each zero-padded to the same number of columns.
    """
    _, kinds, J, streams, columns, _, _ = x.shape
    two_way = kinds == 4
    Hh, G = algebra.of(constants.Hh), algebra.of(constants.G)
    widths = constants.Hh.shape[2], constants.G.shape[2], streams, streams
    Bh, Uh, *mixes = [algebra.of(x[:, kind, :, :, : widths[kind]]) for kind in range(kinds)]

    Sh, Vh = (Bh @ Hh).stacked(), (Uh @ G).stacked()
    Dh, E, R = _hop(Sh)
    Ph, E_back, _ = _hop(Vh)
    beams = [Ph.blocks(J), *([_partners(Ph.blocks(J))] if two_way else [])]
    Th = mixes[0] @ beams[0]
    if two_way:
        Th = Th + mixes[1] @ beams[1]
    Th = Th.stacked()
    RTh = R @ Th
    power = Th.inner(RTh).clamp_min(torch.finfo(x.dtype).tiny ** 0.5).unsqueeze(1)

    Y, YR = (G.stacked() @ Th.H).blocks(J), (G.stacked() @ RTh.H).blocks(J)
    covariance = YR @ Y.H
    if two_way:
        own = _diagonal(YR, J // 2)
        covariance = covariance - own @ own.H
    covariance = covariance.plus(covariance.eye() * power[..., None, None, :])
    Wh = _diagonal(YR, 0).H @ covariance.inverse()

    used = constants.streams.flatten(1, 2)[:, :, None]
    target = (E.eye() * used).unflatten(1, (J, -1))
    P, gains = Wh @ Y, Wh @ YR
    ThetaE = E.map(lambda part: part * used).blocks(J)
    first_hop = (ThetaE.real()[..., 0, :] * target).sum((-3, -2))
    Delta, residual = P.plus(-target), gains.plus(-target)
    if two_way:
        index = torch.arange(J * streams, device=x.device) // streams
        is_own = (index[:, None] == (index + J // 2) % J).unflatten(0, (J, -1)).unsqueeze(-1)
        cancelled, C = gains.map(lambda part: part * is_own), _diagonal(gains, J // 2)
        ThetaE = ThetaE + C @ _partners(E.blocks(J))
        first_hop = cancelled.plus(target).inner(ThetaE)
        Delta, residual = Delta - cancelled, residual - cancelled
    noise = Wh.inner(Wh)
    mse = Delta.inner(residual + ThetaE) + first_hop + power * noise

    def gradient(c: Tensor) -> Tensor:
        # W and the cancelled signal are optimal, so their own change does not count.
        c = 2 * c
        Xih = Delta.stacked().H @ ((Wh * c) @ G).stacked() + Th * (c * noise).sum(1)
        ThetaP = P * c
        if two_way:
            ThetaP = ThetaP + _partners(C.H @ ThetaP)
        dR = Th @ Xih.H - ThetaP.stacked()
        dSh = E @ (dR @ Dh)

        dTh = (R @ Xih).blocks(J)
        dPh = mixes[0].H @ dTh
        if two_way:
            dPh = dPh + _partners(mixes[1].H @ dTh)
        K = E_back @ dPh.stacked()
        Q = K @ Ph.H
        dVh = K - (Q + Q.H) @ Vh

        parts = [dSh.blocks(J) @ Hh.H, dVh.blocks(J) @ G.H, *[dTh @ beam.H for beam in beams]]
        return torch.stack([_widened(part.real(), columns) for part in parts], 1)

    return mse, gradient


def _hop(Sh: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Return `D^H`, `E` and `R` for the signals `S`, inverting the smaller Gram matrix."""
    streams, antennas = Sh.parts[0].shape[-3:-1]
    if streams <= antennas:
        gram = Sh @ Sh.H
        E = gram.plus(gram.eye()).inverse()
        return E @ Sh, E, (-E).plus(E.eye())
    gram = Sh.H @ Sh
    Dh = Sh @ gram.plus(gram.eye()).inverse()
    R = Dh @ Sh.H
    return Dh, (-R).plus(R.eye()), R


def _partners(blocks: Matrix) -> Matrix:
    return blocks.map(lambda part: part.unflatten(1, (2, -1)).flip(1).flatten(1, 2))


def _diagonal(rows: Matrix, shift: int) -> Matrix:
    """From block row j take the block `j + shift`, where `shift` is 0 or J / 2."""

    def take(part: Tensor) -> Tensor:
        part = part.unflatten(3, (2, -1)).flip(3).flatten(3, 4) if shift else part
        return part.unflatten(3, (part.shape[1], -1)).diagonal(dim1=1, dim2=3).movedim(-1, 1)

    return rows.map(take)


def _widened(real: Tensor, columns: int) -> Tensor:
    missing = columns - real.shape[-3]
    return torch.nn.functional.pad(real, (0, 0, 0, 0, 0, missing)) if missing else real
