"""A small algebra of batched complex matrices, with one implementation for eager and one for compiled code.

Every tensor of the iteration has the shape `(tiles, ..., lanes)`, and draw i sits at `divmod(i, lanes)`.
`Dense` has one lane and calls BLAS and LAPACK. `Lanes` keeps real and imaginary parts apart and writes products as
multiply-and-sum, which `torch.compile` turns into loops with one draw on each lane of the vector unit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Self

import torch
from torch import Tensor


class Matrix(ABC):
    """Complex matrices `(tiles, ..., rows, columns, lanes)`."""

    lanes: ClassVar[int]

    def __init__(self, *parts: Tensor) -> None:
        self.parts = parts

    @classmethod
    @abstractmethod
    def of(cls, real: Tensor) -> Self:
        """Read `(tiles, ..., rows, columns, 2, lanes)`, real and imaginary parts."""

    @abstractmethod
    def real(self) -> Tensor:
        """The inverse of `of`."""

    @property
    @abstractmethod
    def H(self) -> Self:
        """The conjugate transpose."""

    @abstractmethod
    def __matmul__(self, other: Self) -> Self: ...

    @abstractmethod
    def inner(self, other: Self) -> Tensor:
        """`Re tr(self^H other)`, as `(tiles, ..., lanes)`."""

    @abstractmethod
    def inverse(self) -> Self:
        """The inverse of a Hermitian positive definite matrix."""

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Apply a real-linear `change` of entries or axes."""
        return type(self)(*[change(part) for part in self.parts])

    def __add__(self, other: Self) -> Self:
        return type(self)(*[a + b for a, b in zip(self.parts, other.parts, strict=True)])

    def __sub__(self, other: Self) -> Self:
        return type(self)(*[a - b for a, b in zip(self.parts, other.parts, strict=True)])

    def __neg__(self) -> Self:
        return self.map(torch.neg)

    def __mul__(self, factor: Tensor) -> Self:
        """Scale each matrix by the real `factor`, `(tiles, ..., lanes)`."""
        return self.map(lambda part: part * factor[..., None, None, :])

    def plus(self, real: Tensor) -> Self:
        """Add a real matrix."""
        return type(self)(self.parts[0] + real, *self.parts[1:])

    def eye(self) -> Tensor:
        """The real identity of this size."""
        part = self.parts[0]
        return torch.eye(part.shape[-2], dtype=part.real.dtype, device=part.device).unsqueeze(-1)

    def stacked(self) -> Self:
        """`(tiles, J, rows, ...)` to the block column `(tiles, J * rows, ...)`."""
        return self.map(lambda part: part.flatten(1, 2))

    def blocks(self, count: int) -> Self:
        """The inverse of `stacked`."""
        return self.map(lambda part: part.unflatten(1, (count, -1)))


class Dense(Matrix):
    lanes = 1

    @classmethod
    def of(cls, real: Tensor) -> Self:
        return cls(torch.view_as_complex(real.squeeze(-1)).unsqueeze(-1))

    def real(self) -> Tensor:
        return torch.view_as_real(self.parts[0].squeeze(-1).resolve_conj()).unsqueeze(-1)

    @property
    def H(self) -> Self:
        return self.map(lambda part: part.transpose(-3, -2).conj())

    def __matmul__(self, other: Self) -> Self:
        return type(self)((self.parts[0].squeeze(-1) @ other.parts[0].squeeze(-1)).unsqueeze(-1))

    def __mul__(self, factor: Tensor) -> Self:
        return self.of(self.real() * factor[..., None, None, None, :])

    def inner(self, other: Self) -> Tensor:
        return (self.real() * other.real()).flatten(-4, -2).sum(-2)

    def inverse(self) -> Self:
        # The transpose of LAPACK's column-major result is contiguous.
        return self.map(lambda part: torch.linalg.inv_ex(part.squeeze(-1).mT).inverse.mT.unsqueeze(-1))


class Lanes(Matrix):
    lanes = 16

    @classmethod
    def of(cls, real: Tensor) -> Self:
        return cls(real[..., 0, :], real[..., 1, :])

    def real(self) -> Tensor:
        return torch.stack(self.parts, -2)

    @property
    def H(self) -> Self:
        re, im = self.parts
        return type(self)(re.transpose(-3, -2), -im.transpose(-3, -2))

    def __matmul__(self, other: Self) -> Self:
        a, b = [part.unsqueeze(-2) for part in self.parts]
        c, d = [part.unsqueeze(-4) for part in other.parts]
        return type(self)((a * c - b * d).sum(-3), (a * d + b * c).sum(-3))

    def inner(self, other: Self) -> Tensor:
        (a, b), (c, d) = self.parts, other.parts
        return (a * c + b * d).sum((-3, -2))

    def inverse(self) -> Self:
        """Sweep out one pivot after another. A positive definite matrix needs no pivoting."""
        re, im = self.parts
        index = torch.arange(re.shape[-2], device=re.device).view(-1, 1, 1)
        for k in range(re.shape[-2]):
            a, b = torch.where(index == k, -1, re[..., k : k + 1, :]), torch.where(index == k, 0, im[..., k : k + 1, :])
            c, d = [part.transpose(-3, -2) for part in (a, b)]
            pivot = 1 / re[..., k : k + 1, k : k + 1, :]
            swept = (index == k) | (index.transpose(0, 1) == k)
            re = torch.where(swept, 0, re) - (a * c + b * d) * pivot
            im = torch.where(swept, 0, im) - (b * c - a * d) * pivot
        return type(self)(-re, -im)


def to_tiles(x: Tensor, lanes: int) -> Tensor:
    """`(n, ...)` to `(tiles, ..., lanes)`, with n a multiple of `lanes`."""
    return x.unflatten(0, (-1, lanes)).movedim(1, -1).clone(memory_format=torch.contiguous_format)


def from_tiles(x: Tensor) -> Tensor:
    return x.movedim(-1, 1).flatten(0, 1)
