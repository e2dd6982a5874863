"""How a `Network` and a `Solution` are pickled, so that a default `torch.load` opens them. Imports no torch.

A file names only `restored`, and holds tensors and plain values. Stored files name it by this module: never move it.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_HOMES = {"Network": "torchrelay.model.network", "Solution": "torchrelay.model.solution"}


def restored(kind: str, tensors: dict[str, Any], sizes: tuple[Any, ...]) -> Any:
    return getattr(import_module(_HOMES[kind]), kind).assembled(tensors, sizes)


def allow_loading() -> None:
    """Tell `torch.load` that `restored` is safe: now if torch is there, and else as soon as it is imported."""
    if sys.modules.get("torch"):
        sys.modules["torch"].serialization.add_safe_globals([restored])
    else:
        sys.meta_path.insert(0, _AfterTorch())


class _AfterTorch(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != "torch":
            return None
        sys.meta_path.remove(self)
        try:
            spec = find_spec(name)
        finally:
            sys.meta_path.insert(0, self)
        if spec and spec.loader:
            load = spec.loader.exec_module

            def load_and_allow(module: ModuleType) -> None:
                load(module)
                module.serialization.add_safe_globals([restored])

            spec.loader.exec_module = load_and_allow  # type: ignore[method-assign]
        return spec
