"""Eigenvectors that stay well defined, with finite gradients, where eigenvalues repeat."""

import torch
from torch import Tensor


def eigenbasis(matrix: Tensor, tie_break: Tensor, tolerance: float) -> Tensor:
    """The eigenvectors of a positive semidefinite `matrix`, by rising eigenvalue, with arbitrary phases.

    Eigenvalues within a relative `tolerance` of each other are tied. In their eigenspace the vectors are those of the
    Hermitian `tie_break`, whose norm is at most 1, and no gradient turns them into each other.
    """
    values, basis = torch.linalg.eigh(matrix.detach())
    least_gap = tolerance * values[..., 1:].abs() + 1e-100
    gaps = values.diff()
    cluster = _running_sum((gaps > least_gap).to(values.dtype))
    tied = cluster.unsqueeze(-1) == cluster.unsqueeze(-2)
    within = torch.where(tied, basis.mH @ tie_break.detach() @ basis, 0)
    basis = basis @ torch.linalg.eigh(within + torch.diag_embed(3 * cluster)).eigenvectors

    # In this basis, with ties moved apart, the eigenvectors are the identity. They serve to carry the derivatives.
    turned = basis.mH @ matrix @ basis
    apart = ~tied | torch.eye(tied.shape[-1], dtype=torch.bool, device=tied.device)
    spread = torch.diag_embed(_running_sum(gaps.maximum(least_gap)))
    identity = torch.linalg.eigh(spread + torch.where(apart, turned - turned.detach(), 0)).eigenvectors
    return basis @ (identity * identity.diagonal(dim1=-2, dim2=-1).sgn().conj().unsqueeze(-2))


def _running_sum(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x, (1, 0)).cumsum(-1)
