"""Complex matrices as real ones, since cvxpylayers takes no complex variables."""

import torch
from torch import Tensor


def as_rows(X: Tensor) -> Tensor:
    """`(..., rows, columns)` to `(..., 2 rows, columns)`, with each row's real part above its imaginary part."""
    return torch.stack([X.real, X.imag], -2).flatten(-3, -2)


def from_rows(X: Tensor) -> Tensor:
    return torch.complex(X[..., ::2, :], X[..., 1::2, :])


def as_operator(A: Tensor) -> Tensor:
    """The real matrix with `as_operator(A) @ as_rows(X) == as_rows(A @ X)`."""
    return torch.stack([as_rows(A), as_rows(1j * A)], -1).flatten(-2)


def pack_hermitian(Q: Tensor) -> Tensor:
    """The symmetric real part plus the antisymmetric imaginary part. Inner products are kept."""
    return Q.real + Q.imag


def unpack_hermitian(packed: Tensor) -> Tensor:
    return torch.complex(packed + packed.mT, packed - packed.mT) / 2
