"""Shrinking a large relay to the spans of its channels, without loss.

An optimal `F` takes the span of the uplinks to that of the downlinks: power that goes elsewhere is wasted.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.utils.devices import to_double
from torchrelay.utils.tensors import energy, pad_to

# A row of a basis with less energy stands for a dependent channel.
_ROUNDING = 1e-6


class Span(NamedTuple):
    """The directions at the relay that the users of one hop reach.

    Attributes:
        basis: `(n, Nr, min(Nr, the users' antennas))`, orthonormal columns. It is the identity where the relay has
            no more antennas than the users. Otherwise a channel that depends on the others gives a zero column.
        differentiable: `(n,)`, false where the channels are dependent to within about 1e-7, since the least
            change then turns or widens the span.
    """

    basis: Tensor
    differentiable: Tensor


def uplink_span(problem: Problem) -> Span:
    return _span(problem.H.mH, problem.topology.precoder_mask(problem.H.device))


def downlink_span(problem: Problem) -> Span:
    return _span(problem.G, problem.topology.receiver_mask(problem.G.device))


class Shrinker:
    """The arithmetic of shrinking, which the native kernel replaces with its twin."""

    def split(self, rows: Tensor, size: int) -> tuple[Tensor, Tensor]:
        return _split(rows, size)

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b

    def shrunk(self, rows: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """The users' `rows`, `(n, J, antennas, Nr)`, in `size` coordinates of their span, and its basis `Q`."""
        L, Q = self.split(rows.flatten(1, 2), size)
        return pad_to(L, L.shape[-1], size).unflatten(1, rows.shape[1:3]), Q

    def within_spans(self, problem: Problem) -> tuple[Problem, Callable[[Tensor], Tensor]]:
        """Return a problem whose relay has no more antennas than the users, and the map from its `F` to the real one.

        The real one is `Q_G^H F_small Q_H`, for orthonormal rows `Q` of each span. The factors of a design are the
        same in both problems.
        """
        size = problem.topology.nodes * max(problem.H.shape[-1], problem.G.shape[-2])
        if problem.H.shape[-2] <= size:
            return problem, lambda F: F
        (Hh, Q_H), (G, Q_G) = self.shrunk(problem.H.mH, size), self.shrunk(problem.G, size)
        small = replace(problem, H=Hh.mH, G=G, init=None)
        return small, lambda F: self.product(self.product(Q_G.mH, F[:, : Q_G.shape[1], : Q_H.shape[1]]), Q_H)


def _span(rows: Tensor, mask: Tensor) -> Span:
    """The span of the users' `rows`, `(n, J, antennas, Nr)`, less those that `mask` marks as padding."""
    rows = rows[:, mask.any(-1)]
    draws, antennas, relay = rows.shape
    if relay <= antennas:
        eye = torch.eye(relay, dtype=rows.dtype, device=rows.device)
        return Span(eye.expand(draws, -1, -1), torch.ones(draws, dtype=torch.bool, device=rows.device))
    _, rough = _split(rows, antennas)
    sizes = energy(rough.detach().unsqueeze(-1))
    # Nearly dependent channels leave rows that are too short, which a second pass mends.
    _, Q = _split(rough * (sizes > _ROUNDING).unsqueeze(-1), antennas)
    return Span(Q.mH, sizes.sum(-1) > antennas - 0.5)


def _split(rows: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Factor at most `size` rows as `L Q` by Cholesky, which unlike QR has a finite gradient at any rank."""
    exact = to_double(rows).contiguous()
    gram = exact @ exact.mH
    # A shift at the level of rounding lets dependent rows through; zero rows are set aside and stay zero.
    shift = 4 * size * torch.finfo(torch.float64).eps * gram.diagonal(dim1=-2, dim2=-1).real
    L = torch.linalg.cholesky_ex(gram + torch.diag_embed(torch.where(shift > 0, shift, 1))).L
    eye = torch.eye(L.shape[-1], dtype=L.dtype, device=L.device)
    Q = torch.linalg.solve_triangular(L, eye, upper=False) @ exact
    return (L * (shift > 0).unsqueeze(-1)).to(rows.dtype).to(rows.device), Q.to(rows.dtype).to(rows.device)
