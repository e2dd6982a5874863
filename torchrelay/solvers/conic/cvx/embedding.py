"""Complex matrices as real ones, since cvxpylayers takes no complex variables."""

from typing import NamedTuple

import torch
from torch import Tensor


class Layout(NamedTuple):
    """The shape of a `LeastSquares` problem.

    Attributes:
        blocks: The rows and columns of each unknown matrix `X_j`.
        streams: The rows of each receiver's `A_kj`.
        right: Whether each receiver has a factor `R_k` on the right.
        shared: Whether there is a limit on `[M_j X_j]`, after the one on each `X_j`.
    """

    blocks: tuple[tuple[int, int], ...]
    streams: tuple[int, ...]
    right: bool
    shared: bool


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
