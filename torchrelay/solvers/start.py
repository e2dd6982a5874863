"""Starting designs."""

import torch
from torch import Tensor

from torchrelay.model import side_by_side
from torchrelay.solvers.interface import Problem
from torchrelay.tensors import energy


def informed_start(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return a feasible `(B, F)`: dominant directions at both ends, and `F = T D^H` with `T` regularized."""
    H, G, topology = problem.H, problem.G, problem.topology
    B = dominant_directions(H, topology.precoder_mask(H.device))
    U = dominant_directions(G.mH, topology.receiver_mask(H.device))
    B = B / energy(B).sqrt()[..., None, None]
    S = side_by_side(H @ B)
    V = side_by_side((G.mH @ U)[:, list(topology.wanted)])
    eye = torch.eye(S.shape[-2], dtype=H.dtype, device=H.device)
    T = torch.linalg.solve_ex(V @ V.mH + sum(topology.streams) * eye, V).result
    D = torch.linalg.solve_ex(S @ S.mH + eye, S).result
    return problem.feasible(B, T @ D.mH)


def dominant_directions(A: Tensor, mask: Tensor) -> Tensor:
    """Orthonormal columns close to the leading right singular vectors of `A`, shaped and padded like `mask`.

    Orthogonal iteration stands in for an SVD, whose gradient is NaN at repeated singular values.
    """
    gram = A.mH @ A
    size = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1).clamp_min(1e-30)[..., None, None]
    gram = gram / size + 1e-2 * torch.eye(gram.shape[-1], dtype=A.dtype, device=A.device)
    index = torch.arange(mask.shape[-2], device=A.device)
    Q = torch.exp(1j * (index[:, None] * index[: mask.shape[-1]]).to(A.dtype)) * mask
    padding = torch.diag_embed(~mask[:, 0])
    for _ in range(8):
        Q = gram @ Q
        L = torch.linalg.cholesky_ex(Q.mH @ Q + padding).L
        Q = torch.linalg.solve_triangular(L.mH, Q, upper=True, left=False)
    return Q
