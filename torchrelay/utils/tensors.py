"""Tensors: making them from what users pass, and their batch axes. A tensor's `own` axes follow those."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrelay.utils.transforms import check_values, is_transformed


def as_tensor(name: str, value: Any) -> Tensor:
    """Return a tensor as it is, and anything else as a CPU tensor in its own precision."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        device = next(item.device for item in value if isinstance(item, Tensor))
        items = [as_tensor(name, item).to(device) for item in value]
        if len({item.shape for item in items}) > 1:
            raise ValueError(f"{name} must hold items of one shape, got {[tuple(item.shape) for item in items]}")
        return torch.stack(items)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers, got {value!r:.80}") from error
    # NumPy holds integers past 64 bits, such as 10**20, as objects.
    if array.dtype == object and all(isinstance(item, int | float) for item in array.flat):
        array = array.astype(float)
    if array.dtype.kind not in "iufc":
        raise TypeError(f"{name} must hold numbers, got {value!r:.80}")
    # What a broadcast view repeats is converted only once.
    shape, array = array.shape, array[(*(slice(None if stride else 1) for stride in array.strides), ...)]
    if array.dtype.type in (np.longdouble, np.clongdouble):
        array = array.astype(complex if array.dtype.kind == "c" else float)
    plain_strides = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    if not (array.dtype.isnative and array.flags.writeable and plain_strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array).expand(shape)


def as_real(name: str, value: Any, like: Tensor, *, zero_allowed: bool = False) -> Tensor:
    """Return positive, finite numbers in the real precision and on the device of `like`."""
    dtype = like.dtype.to_real()
    if type(value) in (int, float) and 1e-30 < value < 1e30:
        return torch.full((), float(value), dtype=dtype, device=like.device)
    given = as_tensor(name, value)
    if given.is_complex() or given.dtype == torch.bool:
        raise TypeError(f"{name} must be real, got {given.dtype}")

    def check(values: Tensor) -> None:
        real = values.to(dtype)
        bad = ~(real.isfinite() & (real >= 0 if zero_allowed else real > 0))
        if bad.any():
            raise ValueError(
                f"{name} must be {'zero or ' if zero_allowed else ''}positive and finite in {dtype} "
                f"(linear units, not dB), got {values[bad][0].item()}"
            )

    check_values(check, given)
    return given.to(dtype).to(like.device)


def complex_dtype(tensors: Sequence[Tensor]) -> torch.dtype:
    """The complex type that holds all of `tensors`; integers alone give complex128."""
    inexact = [x.dtype for x in tensors if x.is_floating_point() or x.is_complex()]
    return reduce(torch.promote_types, inexact, torch.complex64) if inexact else torch.complex128


def pad_to(matrix: Tensor, rows: int, columns: int) -> Tensor:
    if matrix.shape[-2:] == (rows, columns):
        return matrix
    return torch.nn.functional.pad(matrix, (0, columns - matrix.shape[-1], 0, rows - matrix.shape[-2]))


def energy(matrix: Tensor) -> Tensor:
    """The squared Frobenius norm over the last two axes; smooth at zero."""
    return torch.view_as_real(matrix.resolve_conj()).square().sum((-3, -2, -1))


def squared_moduli(x: Tensor) -> Tensor:
    """`|x|^2`, entry by entry; smooth at zero."""
    real, imaginary = torch.view_as_real(x.resolve_conj()).square().unbind(-1)
    return real + imaginary


def normalized(matrix: Tensor) -> Tensor:
    """Scale to unit Frobenius norm; a zero matrix stays zero."""
    size = energy(matrix)
    return matrix * torch.where(size > 0, size, 1).rsqrt()[..., None, None]


def broadcast_batches(shapes: dict[str, Sequence[int]]) -> torch.Size:
    """Broadcast the named batch shapes, or say which disagree."""
    if len(given := set(map(tuple, shapes.values())) - {()}) <= 1:
        return torch.Size(*given)
    try:
        return torch.Size(np.broadcast_shapes(*map(tuple, shapes.values())))
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items() if len(shape))
        raise ValueError(f"the batch axes must broadcast together, got {listed}") from None


def flatten_batch(x: Tensor, own: int, batch: torch.Size) -> Tensor:
    """Broadcast the batch axes of `x` to `batch`, and make them one axis."""
    tail = x.shape[x.ndim - own :]
    if len(batch) <= 1 and x.shape == batch + tail:
        return x if batch else x.unsqueeze(0)
    return x.expand(batch + tail).reshape(batch.numel(), *tail)


def select(x: Tensor, own: int, index: Any) -> Tensor:
    """Index the batch axes of `x`, leaving its own axes whole."""
    return x[(*(index if isinstance(index, tuple) else (index,)), *[slice(None)] * own)]


def unrepeated(x: Tensor, axis: int) -> Tensor:
    """Cut an axis that `expand` made back to length 1, unless each of its entries may have a derivative of its own."""
    if x.stride(axis) or x.requires_grad or torch.compiler.is_compiling() or is_transformed(x):
        return x
    return x.narrow(axis, 0, 1)


def selected_draws(x: Tensor, draws: Tensor) -> Tensor:
    """`x[draws]`, in which an axis that `expand` made is not written out."""
    compact = reduce(unrepeated, range(1, x.ndim), x) if x.numel() else x
    return compact.index_select(0, draws).expand(-1, *x.shape[1:])


def finite_draws(*tensors: Tensor) -> Tensor:
    """`(n,)`: whether a draw is free of NaN and infinity in all of `tensors`, each `(n, ...)`."""
    return reduce(torch.add, [(x.detach() * 0).unsqueeze(-1).flatten(1).sum(1) for x in tensors]) == 0


def for_draws(flags: Tensor, like: Tensor) -> Tensor:
    """Give `(n,)` the axes to broadcast against `like`, `(n, ...)`."""
    return flags.view(-1, *[1] * (like.ndim - 1))


def to_longest(histories: Sequence[Tensor]) -> list[Tensor]:
    """Repeat the last column of each until all have as many as the longest."""
    steps = max(x.shape[-1] for x in histories)
    return [torch.cat([x, x[..., -1:].expand(*x.shape[:-1], steps - x.shape[-1])], -1) for x in histories]


def map_tensors(change: Callable[..., Tensor], *trees: Any) -> Any:
    """Apply `change` to the matching tensors of nested tuples, named or not. Other values stay."""
    if isinstance(trees[0], Tensor):
        return change(*trees)
    if not isinstance(trees[0], tuple):
        return trees[0]
    return getattr(trees[0], "_make", tuple)(map_tensors(change, *each) for each in zip(*trees, strict=True))


def inner(a: Tensor, b: Tensor) -> Tensor:
    """`(n,)`: the real inner product of each draw's entries."""
    return (a.conj() * b).real.flatten(1).sum(1)


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`. A column times a row is far faster entry by entry, and `bmm` spares autograd the views of `matmul`."""
    if a.shape[-1] == 1:
        return a * b
    return a.bmm(b) if a.ndim == b.ndim == 3 and a.shape[0] == b.shape[0] else a @ b
