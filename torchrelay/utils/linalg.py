"""Batched linear algebra within the limits of the GPU libraries."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrelay.utils.devices import has_double

MOST_MATRICES = 30_000
"""For one call on a GPU. CUDA's batched `eigh` is reported to fail from about 32,000, and ROCm past 65,536."""
# Torch sends larger matrices to MAGMA, which waits for the device.
_LARGEST_WITHOUT_A_WAIT = 16


def in_batches(routine: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
    """A factorization `routine(*matrices)`, in a way that the device can do. The matrices have the same batch axes."""
    batch = matrices[0].shape[:-2]
    if _factorizes_on_host(matrices[0]):
        return routine(*(x.cpu() for x in matrices)).to(matrices[0].device)
    if batch.numel() <= MOST_MATRICES:
        return routine(*matrices)
    parts = zip(*(x.flatten(0, -3).split(MOST_MATRICES) for x in matrices), strict=True)
    return torch.cat([routine(*part) for part in parts]).unflatten(0, batch)


def _factorizes_on_host(A: Tensor) -> bool:
    """Apple's MPS, which is known by its lack of double precision, has no complex LU, Cholesky or QR."""
    return A.is_cpu or not has_double(A.device)


def inverse(A: Tensor) -> Tensor:
    """Invert Hermitian positive definite matrices, with no check, and with no wait on a GPU that factorizes."""
    if _factorizes_on_host(A) or A.shape[-1] <= _LARGEST_WITHOUT_A_WAIT:
        # The transpose of LAPACK's column-major result is contiguous.
        return in_batches(lambda part: torch.linalg.inv_ex(part.mT).inverse.mT, A)
    half = A.shape[-1] // 2
    first = inverse(A[..., :half, :half])
    coupling = first @ A[..., :half, half:]
    last = inverse(A[..., half:, half:] - A[..., half:, :half] @ coupling)
    corner = -coupling @ last
    return torch.cat([torch.cat([first - corner @ coupling.mH, corner], -1), torch.cat([corner.mH, last], -1)], -2)


def solution(A: Tensor, right: Tensor) -> Tensor:
    """`A^-1 right` for Hermitian positive definite `A`, with no check, and with no wait on a GPU that factorizes."""
    if _factorizes_on_host(A) or A.shape[-1] <= _LARGEST_WITHOUT_A_WAIT:
        return in_batches(lambda *part: torch.linalg.solve_ex(*part).result, A, right)
    inverted = inverse(A)
    rough = inverted @ right
    return rough + inverted @ (right - A @ rough)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def gram_schmidt(A: Tensor) -> Tensor:
    """Orthonormal columns; a zero column stays zero. The batch goes last, where it vectorizes."""
    rest, columns = A.flatten(0, -3).permute(2, 1, 0).contiguous(), []
    while len(rest):
        size = (rest[0].real.square() + rest[0].imag.square()).sum(0)
        columns.append(rest[0] * torch.where(size > 0, size, 1).rsqrt())
        rest = rest[1:] - columns[-1] * (columns[-1].conj() * rest[1:]).sum(1, keepdim=True)
    return torch.stack(columns).permute(2, 1, 0).reshape(A.shape).contiguous()
