"""What `Network` and `Solution` share: they move, detach, collate and save as one tensor would."""

import copyreg
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import GetAttrKey, register_pytree_node
from torch.utils.data._utils.collate import default_collate_fn_map

# Torch has no public home for these two registries yet. `tests/model/test_saving.py` fails if they move.


class TensorGroup(ABC):
    """Named tensors with common batch axes, and sizes that hold for all draws."""

    @property
    @abstractmethod
    def batch_shape(self) -> torch.Size: ...

    @abstractmethod
    def parts(self) -> tuple[dict[str, Tensor], tuple[Any, ...]]:
        """The tensors, and the sizes as plain values."""

    @classmethod
    @abstractmethod
    def assembled(cls, tensors: dict[str, Tensor], sizes: tuple[Any, ...]) -> Self:
        """The inverse of `parts`. It checks nothing."""

    @classmethod
    def stacked(cls, name: str, tensors: list[Tensor]) -> Tensor:
        """Collate one of the tensors."""
        return torch.stack(tensors)

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(f"a {type(self).__name__.lower()} without batch axes has no length")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def detach(self) -> Self:
        return self._map(Tensor.detach)

    def to(self, *arguments: Any, **keywords: Any) -> Self:
        """As `Tensor.to`. A dtype sets the precision: what is complex stays complex, and what is real stays real."""
        first = next(iter(self.parts()[0].values()))
        probe = first.new_empty(0, dtype=first.dtype.to_real()).to(*arguments, **keywords)
        real = probe.dtype.to_real()
        if real not in (torch.float32, torch.float64):
            raise TypeError(f"a {type(self).__name__} has single or double precision, got {probe.dtype}")
        options = {name: keywords[name] for name in ("non_blocking", "copy") if name in keywords}

        def moved(x: Tensor) -> Tensor:
            dtype = real.to_complex() if x.is_complex() else real if x.is_floating_point() else x.dtype
            return x.to(probe.device, dtype, **options)

        return self._map(moved)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        tensors, sizes = self.parts()
        return self.assembled({name: change(x) for name, x in tensors.items()}, sizes)


_KINDS: dict[str, type[TensorGroup]] = {}


def known_to_torch(kind: type[TensorGroup]) -> None:
    """Make `kind` a pytree, and let a `DataLoader` collate it and `torch.save` store it."""

    def flatten(group: TensorGroup) -> tuple[list[Tensor], Any]:
        tensors, sizes = group.parts()
        return list(tensors.values()), (tuple(tensors), sizes)

    def flatten_with_keys(group: TensorGroup) -> tuple[list[Any], Any]:
        tensors, context = flatten(group)
        return list(zip(map(GetAttrKey, context[0]), tensors, strict=True)), context

    def unflatten(tensors: Any, context: Any) -> TensorGroup:
        return kind.assembled(dict(zip(context[0], tensors, strict=True)), context[1])

    def collate(groups: Sequence[TensorGroup], **_: Any) -> TensorGroup:
        rows, contexts = zip(*map(flatten, groups), strict=True)
        if len(set(contexts)) > 1:
            raise ValueError(
                f"to be collated, each {kind.__name__} needs the same fields and sizes, got {set(contexts)}"
            )
        columns = zip(contexts[0][0], zip(*rows, strict=True), strict=True)
        return unflatten([kind.stacked(name, list(column)) for name, column in columns], contexts[0])

    name = f"torchrelay.{kind.__name__}"
    register_pytree_node(kind, flatten, unflatten, serialized_type_name=name, flatten_with_keys_fn=flatten_with_keys)
    default_collate_fn_map[kind] = collate
    _KINDS[kind.__name__] = kind
    copyreg.pickle(kind, lambda group: (restored, (kind.__name__, *group.parts())))


def restored(kind: str, tensors: dict[str, Any], sizes: tuple[Any, ...]) -> TensorGroup:
    """All that a saved file names, beside tensors and plain values. Files name it by this module: never move it."""
    return _KINDS[kind].assembled(tensors, sizes)


torch.serialization.add_safe_globals([restored])
