"""Shrinking a large relay to the spans of its channels, without loss."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrelay.solvers.interface import Problem
from torchrelay.tensors import pad_to


def within_spans(problem: Problem) -> Problem:
    """Return a problem whose relay has no more antennas than the users, and on which all factors score the same.

    The MSE of a factored design depends on each hop only through the inner products of its users' antennas, and a
    Cholesky factor keeps those.
    """
    size = problem.topology.nodes * max(problem.H.shape[-1], problem.G.shape[-2])
    if problem.H.shape[-2] <= size:
        return problem
    return replace(problem, H=_shrunk(problem.H.mH, size).mH, G=_shrunk(problem.G, size), init=None)


def _shrunk(rows: Tensor, size: int) -> Tensor:
    stacked = rows.flatten(1, 2).to(torch.complex128)
    gram = stacked @ stacked.mH
    # A shift at the level of rounding lets dependent rows through; zero rows are set aside and stay zero.
    shift = 4 * size * torch.finfo(torch.float64).eps * gram.diagonal(dim1=-2, dim2=-1).real
    factor = torch.linalg.cholesky_ex(gram + torch.diag_embed(torch.where(shift > 0, shift, 1))).L
    factor = (factor * (shift > 0).unsqueeze(-1)).to(rows.dtype)
    return pad_to(factor, factor.shape[-2], size).unflatten(1, rows.shape[1:3])
