"""Batched linear algebra within the limits of the GPU libraries."""

from collections.abc import Callable

import torch
from torch import Tensor

MOST_MATRICES = 30_000
"""For one call on a GPU. CUDA's batched `eigh` is reported to fail from about 32,000, and ROCm past 65,536."""
# Torch sends larger matrices to MAGMA, which waits for the device.
_LARGEST_WITHOUT_A_WAIT = 16


def in_batches(routine: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
    """`routine(*matrices)` for matrices with the same batch axes, at most `MOST_MATRICES` at a time on a GPU."""
    batch = matrices[0].shape[:-2]
    if matrices[0].is_cpu or batch.numel() <= MOST_MATRICES:
        return routine(*matrices)
    parts = zip(*(x.flatten(0, -3).split(MOST_MATRICES) for x in matrices), strict=True)
    return torch.cat([routine(*part) for part in parts]).unflatten(0, batch)


def inverse(A: Tensor) -> Tensor:
    """Invert Hermitian positive definite matrices, with no check and no wait."""
    if A.is_cpu or A.shape[-1] <= _LARGEST_WITHOUT_A_WAIT:
        # The transpose of LAPACK's column-major result is contiguous.
        return in_batches(lambda part: torch.linalg.inv_ex(part.mT).inverse.mT, A)
    half = A.shape[-1] // 2
    first = inverse(A[..., :half, :half])
    coupling = first @ A[..., :half, half:]
    last = inverse(A[..., half:, half:] - A[..., half:, :half] @ coupling)
    corner = -coupling @ last
    return torch.cat([torch.cat([first - corner @ coupling.mH, corner], -1), torch.cat([corner.mH, last], -1)], -2)


def solution(A: Tensor, right: Tensor) -> Tensor:
    """`A^-1 right` for Hermitian positive definite `A`, with no check and no wait."""
    if A.is_cpu or A.shape[-1] <= _LARGEST_WITHOUT_A_WAIT:
        return in_batches(lambda *part: torch.linalg.solve_ex(*part).result, A, right)
    inverted = inverse(A)
    rough = inverted @ right
    return rough + inverted @ (right - A @ rough)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)
