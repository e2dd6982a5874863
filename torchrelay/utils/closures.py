"""The tensors that a function closes over: finding them, and calling it with others in their place."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrelay.utils.devices import has_double, to_double


class Watching(TorchFunctionMode):
    """Collects, and cuts off, every tensor that requires a gradient and was made before this mode was entered."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}
        self._made: dict[int, Any] = {}

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = _called(function, self._cut_off, args, kwargs)
        self._made.update((id(x), x) for x in (result if isinstance(result, list | tuple) else [result]))
        return result

    def _cut_off(self, x: Any) -> Any:
        if not isinstance(x, Tensor) or not x.requires_grad or id(x) in self._made:
            return x
        return self.found.setdefault(id(x), x).detach()


class Replacing(TorchFunctionMode):
    """Puts `new` tensors in the place of `old` ones. With `double`, all else is widened too, as `widened` does."""

    def __init__(self, old: Sequence[Tensor], new: Sequence[Tensor], double: bool) -> None:
        super().__init__()
        self._new, self._double = dict(zip(map(id, old), new, strict=True)), double

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = _called(function, self._replaced, args, kwargs)
        return widened(result) if self._double and isinstance(result, Tensor) else result

    def _replaced(self, x: Any) -> Any:
        if self._double and isinstance(x, torch.dtype) and (x.is_floating_point or x.is_complex):
            return torch.promote_types(x, torch.float64)
        if not isinstance(x, Tensor):
            return x
        x = self._new.get(id(x), x)
        return widened(x) if self._double else x


def _called(function: Callable[..., Any], change: Callable[[Any], Any], args: Any, kwargs: Any) -> Any:
    """With `change` applied to each argument, and to the items of those that are lists or tuples."""

    def changed(x: Any) -> Any:
        return type(x)(map(changed, x)) if type(x) in (list, tuple) else change(x)

    return function(*map(changed, args), **{name: changed(x) for name, x in (kwargs or {}).items()})


def widened(x: Tensor) -> Tensor:
    """Any tensor on a device that has double precision, and in that precision unless it holds integers or flags."""
    if x.is_floating_point() or x.is_complex():
        return to_double(x)
    return x if has_double(x.device) else x.cpu()
