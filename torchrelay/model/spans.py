"""Shrinking a large relay to the spans of its channels, without loss."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.utils.tensors import pad_to


def within_spans(problem: Problem) -> tuple[Problem, Callable[[Tensor], Tensor]]:
    """Return a problem whose relay has no more antennas than the users, and the map from its `F` to the real one.

    An optimal `F` takes the span of the uplinks to that of the downlinks, so it is `Q_G^H F_small Q_H` for
    orthonormal rows `Q` of each. The factors of a design are the same in both problems.
    """
    size = problem.topology.nodes * max(problem.H.shape[-1], problem.G.shape[-2])
    if problem.H.shape[-2] <= size:
        return problem, lambda F: F
    (Hh, Q_H), (G, Q_G) = _split(problem.H.mH, size), _split(problem.G, size)
    small = replace(problem, H=Hh.mH, G=G, init=None)
    return small, lambda F: (F[:, : Q_G.shape[1], : Q_H.shape[1]].mH @ Q_G).mH @ Q_H


def _split(rows: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Factor all users' `rows` as `L Q` by Cholesky, which unlike QR has a finite gradient at any rank."""
    stacked = rows.flatten(1, 2).to(torch.complex128, memory_format=torch.contiguous_format)
    gram = stacked @ stacked.mH
    # A shift at the level of rounding lets dependent rows through; zero rows are set aside and stay zero.
    shift = 4 * size * torch.finfo(torch.float64).eps * gram.diagonal(dim1=-2, dim2=-1).real
    L = torch.linalg.cholesky_ex(gram + torch.diag_embed(torch.where(shift > 0, shift, 1))).L
    eye = torch.eye(L.shape[-1], dtype=L.dtype, device=L.device)
    Q = torch.linalg.solve_triangular(L, eye, upper=False) @ stacked
    L = pad_to((L * (shift > 0).unsqueeze(-1)).to(rows.dtype), L.shape[-1], size)
    return L.unflatten(1, rows.shape[1:3]), Q.to(rows.dtype)
