"""Living under `torch.compile` and the transforms of `torch.func`."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def uncompiled(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """`torch.compiler.disable`, without its slow import of the compiler in a program that never compiles."""

    @wraps(function)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        plain = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
        return plain(*arguments, **keywords)

    return run


def is_transformed(x: Tensor) -> bool:
    """Whether `x` is traced by one of the transforms, whose tensors have no memory of their own."""
    try:
        x.data_ptr()
    except RuntimeError:
        return True
    return False


def has_gradient(x: Tensor) -> bool:
    """Whether autograd or any of the transforms differentiates `x`. Torch 2.6 shows only the innermost of them."""
    unwrap = getattr(torch.func, "debug_unwrap", None)
    return x.requires_grad or (unwrap is not None and is_transformed(x) and has_gradient(unwrap(x, recurse=False)))


def check_values(check: Callable[[Tensor], None], x: Tensor) -> None:
    """Call `check(x)`, which may branch on the values. Under `vmap` it gets those of the whole batch."""
    if is_transformed(x):
        _Check.apply(check, x.detach())
    else:
        check(x)


class _Check(torch.autograd.Function):
    @staticmethod
    def forward(check: Callable[[Tensor], None], x: Tensor) -> Tensor:
        check(x)
        return x.new_empty(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """There is no gradient to prepare."""

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], check: Callable[[Tensor], None], x: Tensor) -> tuple[Tensor, None]:
        return _Check.apply(check, x.movedim(axes[1], 0)), None
