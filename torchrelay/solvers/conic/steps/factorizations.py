"""Factorizations whose gradients stay finite at repeated and at zero singular values."""

import torch
from torch import Tensor

_RANK_TOLERANCE = 1e-7


def triangularize(A: Tensor) -> tuple[Tensor, Tensor]:
    """Return a constant `Q` with orthonormal columns and the upper triangular `Q^H A`; `Q` is square for a wide `A`.

    `Q^H A` has the Gram matrix of `A` to first order. Its zeros are exact, which saves the conic solver half of its
    work, yet they carry their gradient.
    """
    Q, R = torch.linalg.qr(A.detach())
    return Q, R + Q.mH @ (A - A.detach())


def null_projector(A: Tensor) -> Tensor:
    """The projector on the null space of `A`. Each row counts, however small, unless it is zero."""
    lengths = A.detach().norm(dim=-1, keepdim=True)
    A = A * torch.where(lengths > 1e-12 * lengths.amax(-2, keepdim=True), 1 / lengths, 0)
    eye = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)
    return eye - torch.linalg.pinv(A, rtol=_RANK_TOLERANCE) @ A


def inverse_root(M: Tensor, tolerance: float = _RANK_TOLERANCE) -> Tensor:
    """`M^(-1/2)` on the range of a positive semidefinite `M`, with its derivative at constant rank."""
    values, U = torch.linalg.eigh(M.detach().nan_to_num(0, 0, 0))
    kept = values > tolerance * values[..., -1:].clamp_min(0)
    root = torch.where(kept, values, 1).sqrt()
    inverse = kept / root
    # The divided differences of Daleckii and Krein, in forms that hold at equal eigenvalues.
    a, b = inverse.unsqueeze(-1), inverse.unsqueeze(-2)
    both = kept.unsqueeze(-1) & kept.unsqueeze(-2)
    slopes = torch.where(both, -a * b / (root.unsqueeze(-1) + root.unsqueeze(-2)), a**3 + b**3)
    return U @ (torch.diag_embed(inverse) + slopes * (U.mH @ (M - M.detach()) @ U)) @ U.mH
