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
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.objectives import spread_terms, sum_by_term
from torchrelay.model.problem import Problem
from torchrelay.optim.levels import Gradient
from torchrelay.solvers.factors import by_sender
from torchrelay.utils.linalg import identity, inverse
from torchrelay.utils.tensors import pad_to


def factor_shape(problem: Problem) -> tuple[int, int, int, int, int]:
    """`(J, 3, streams, columns, 2)`: the axes of one draw's `x`; see `factored.py`."""
    topology = problem.topology
    streams = max(topology.streams)
    columns = max(*topology.tx_antennas, *topology.rx_antennas, streams * (1 + topology.two_way))
    return topology.nodes, 3, streams, columns, 2


def stream_weights(problem: Problem) -> Tensor:
    """`(n, J, streams)` by sender, zero on the padding."""
    return by_sender(problem.weights.unsqueeze(-1) * problem.topology.precoder_mask(problem.H.device)[:, 0], problem)


class FactoredMse:
    """The objective of a problem. Matrices are either stacked, `(n, J * rows, ...)`, or in blocks,
    `(n * J, rows, ...)`."""

    def __init__(self, problem: Problem) -> None:
        topology, like = problem.topology, problem.H
        self.two_way, self.term_of, self.shape = (
            topology.two_way,
            problem.objective.term_of(topology),
            factor_shape(problem),
        )
        self.J, self.streams = topology.nodes, max(topology.streams)
        self.Hh, self.G = (
            x.resolve_conj().flatten(0, 1).contiguous() for x in (like.mH, by_sender(problem.G, problem))
        )
        self.weights = stream_weights(problem)

        self.eye_streams, self.eye_relay = identity(self.J * self.streams, like), identity(like.shape[-2], like)
        self.eye_receiver = identity(problem.G.shape[-2], like)
        self.target = self.eye_streams * topology.precoder_mask(like.device)[:, 0].flatten()
        self.own = identity(self.J, like).roll(self.J // 2, 1)[:, None, :, None]

    def terms(self, x: Tensor) -> tuple[Tensor, Gradient]:
        """Return the terms `(n, terms)` of the objective, and the map from their weights to the gradient."""
        mse, gradient = self.mse(x)
        terms = sum_by_term(self._swapped((self.weights * mse).sum(2)), self.term_of)

        def weighted(shares: Tensor) -> Tensor:
            return gradient(self._swapped(spread_terms(shares, self.term_of)).unsqueeze(2) * self.weights)

        return terms, weighted

    def data_gradients(self, x: Tensor, shares: Tensor) -> list[Tensor]:
        """Those of the terms' sum under `shares`, in the problem's `H`, `G` and weights."""
        (mse, gradient), shares = self.mse(x), spread_terms(shares, self.term_of)
        dH, dG = gradient(self._swapped(shares).unsqueeze(2) * self.weights, in_channels=True)
        errors = (mse * self.target.diagonal().real.view(self.J, -1)).sum(2)
        dH, dG = dH.unflatten(0, (-1, self.J)), dG.unflatten(0, (-1, self.J))
        return [dH, self._swapped(dG), shares * self._swapped(errors)]

    def mse(self, x: Tensor) -> tuple[Tensor, Callable[..., Any]]:
        """Return each stream's MSE `(n, J, streams)`, and the map from weights `c` to the gradient of `sum(c mse)`.

        That is in `x`, or on request in the blocks of `H` and `G`.
        """
        stacked, blocks, partners = self._stacked, self._blocks, self._partners
        Hh, G, s = self.Hh, self.G, self.streams
        Bh, Uh, mix = torch.view_as_complex(x.reshape(-1, *self.shape[1:])).unbind(1)
        Bh, Uh, mix = Bh[..., : Hh.shape[1]], Uh[..., : G.shape[1]], mix[..., : s + s * self.two_way]

        Sh, Vh = stacked(Bh.bmm(Hh)), stacked(Uh.bmm(G))
        (Dh, E), (Ph, E_back) = self._hop(Sh), self._hop(Vh)
        R = self.eye_streams - E
        beams = torch.cat([blocks(Ph), partners(blocks(Ph))], 1) if self.two_way else blocks(Ph)
        Th = stacked(mix.bmm(beams))
        RTh = R.bmm(Th)
        power = _row_inners(Th.flatten(1), RTh.flatten(1)).clamp_min(torch.finfo(x.dtype).tiny ** 0.5).unsqueeze(1)

        Y, YR = blocks(stacked(G).bmm(Th.mH)), blocks(stacked(G).bmm(RTh.mH))
        noise = blocks((power[..., None, None] * self.eye_receiver.expand(self.J, -1, -1)).flatten(1, 2))
        covariance = noise.baddbmm(YR, Y.mH)
        if self.two_way:
            own = self._diagonal(YR.roll(s * self.J // 2, 2))
            covariance = covariance.baddbmm(own, own.mH, alpha=-1)
        Wh = self._diagonal(YR).mH.bmm(inverse(covariance))

        P = stacked(Wh.bmm(Y))
        if self.two_way:
            Theta = self.target + (Wh.bmm(own).view(-1, self.J, s, 1, s) * self.own).view_as(P)
            first_hop = _row_inners(Theta, Theta.bmm(E))
        else:
            Theta = self.target
            first_hop = E.diagonal(dim1=1, dim2=2).real
        Delta = P - Theta
        amplified = _row_inners(Wh, Wh).view(-1, self.J * s)
        mse = (first_hop + _row_inners(Delta, Delta.bmm(R))).addcmul(power, amplified).view(-1, self.J, s)

        def gradient(c: Tensor, in_channels: bool = False) -> Any:
            # W and the cancelled signal are optimal, so their own change does not count.
            c = 2 * c.flatten(1)
            cWh = _scaled(Wh, c)
            Xih = _scaled(Th, (c * amplified).sum(1)).baddbmm(Delta.mH, stacked(cWh.bmm(G)))
            cP = _scaled(P, c)
            dR = (Theta.mH.bmm(cP) if self.two_way else cP).baddbmm(Th, Xih.mH, beta=-1)
            dSh = E.bmm(dR.bmm(Dh))

            dTh = blocks(R.bmm(Xih))
            dPh = mix.mH.bmm(dTh)
            if self.two_way:
                dPh = dPh[:, :s] + partners(dPh[:, s:])
            K = E_back.bmm(stacked(dPh))
            Q = K.bmm(Ph.mH)
            dVh = K.baddbmm(Q + Q.mH, Vh, alpha=-1)
            if in_channels:
                return blocks(dSh).mH.bmm(Bh), Uh.mH.bmm(blocks(dVh)).baddbmm(cWh.mH, blocks(Delta.bmm(RTh)))

            parts = blocks(dSh).bmm(Hh.mH), blocks(dVh).bmm(G.mH), dTh.bmm(beams.mH)
            return torch.view_as_real(torch.stack([pad_to(part, *self.shape[2:4]) for part in parts], 1)).view_as(x)

        return mse, gradient

    def _hop(self, Sh: Tensor) -> tuple[Tensor, Tensor]:
        """Return `D^H` and `E` for the signals `S`, inverting the smaller Gram matrix."""
        if Sh.shape[1] <= Sh.shape[2]:
            E = inverse(self.eye_streams.baddbmm(Sh, Sh.mH))
            return E.bmm(Sh), E
        Dh = Sh.bmm(inverse(self.eye_relay.baddbmm(Sh.mH, Sh)))
        return Dh, self.eye_streams.baddbmm(Dh, Sh.mH, alpha=-1)

    def _stacked(self, blocks: Tensor) -> Tensor:
        return blocks.reshape(-1, self.J * blocks.shape[1], blocks.shape[2])

    def _blocks(self, stacked: Tensor) -> Tensor:
        return stacked.reshape(-1, stacked.shape[1] // self.J, stacked.shape[2])

    def _swapped(self, x: Tensor) -> Tensor:
        """`(n, J, ...)` from the order of the senders to that of their receivers, or back."""
        return x.roll(self.J // 2, 1) if self.two_way else x

    def _partners(self, blocks: Tensor) -> Tensor:
        return self._swapped(blocks.unflatten(0, (-1, self.J))).flatten(0, 1)

    def _diagonal(self, rows: Tensor) -> Tensor:
        """From block row j take block j."""
        grid = rows.view(-1, self.J, rows.shape[1], self.J, self.streams)
        return grid.diagonal(dim1=1, dim2=3).movedim(-1, 1).flatten(0, 1)


def _row_inners(a: Tensor, b: Tensor) -> Tensor:
    """The real inner products along the last axis."""
    row, column = (torch.view_as_real(x).reshape(-1, 2 * x.shape[-1]) for x in (a, b))
    return row.unsqueeze(1).bmm(column.unsqueeze(2)).view(a.shape[:-1])


def _scaled(matrices: Tensor, factors: Tensor) -> Tensor:
    """`factors` has one number for each matrix, or for each row."""
    return torch.view_as_complex(torch.view_as_real(matrices) * factors.reshape(len(matrices), -1, 1, 1))
