"""The tensors that a function closes over: finding them, and calling it with others in their place."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from torchrelay.utils.devices import has_double, to_double


class Watching(TorchFunctionMode):
    """Collects, and cuts off, every tensor that requires a gradient and was made before this mode was entered."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}
        self._made: dict[int, Any] = {}

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map(self._cut_off, (args, kwargs or {}))
        result = function(*args, **kwargs)
        self._made |= {id(x): x for x in tree_leaves(result)}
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
        keywords = {name: self._replaced(x) for name, x in (kwargs or {}).items()}
        result = function(*map(self._replaced, args), **keywords)
        return widened(result) if self._double and isinstance(result, Tensor) else result

    def _replaced(self, x: Any) -> Any:
        if type(x) in (list, tuple):
            return type(x)(map(self._replaced, x))
        if self._double and isinstance(x, torch.dtype) and (x.is_floating_point or x.is_complex):
            return torch.promote_types(x, torch.float64)
        if not isinstance(x, Tensor):
            return x
        x = self._new.get(id(x), x)
        return widened(x) if self._double else x


def widened(x: Tensor) -> Tensor:
    """Any tensor on a device that has double precision, and in that precision unless it holds integers or flags."""
    if x.is_floating_point() or x.is_complex():
        return to_double(x)
    return x if has_double(x.device) else x.cpu()
