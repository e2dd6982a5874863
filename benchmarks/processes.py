"""Second processes, for what cannot share ours: another version of the library, and JAX on one core.

This module imports no numerical library, so that a process is set up before any of them loads.
"""

import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib.machinery import ModuleSpec, PathFinder
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple


def with_library_from(folder: Path) -> ProcessPoolExecutor:
    """A process in which `torchrelay` is the one in `folder`, and torch has one thread."""
    return _process(_import_from, str(folder))


def on_one_core() -> ProcessPoolExecutor:
    """A process for JAX. XLA sizes its own pool of threads by the cores that it may use."""
    return _process(_pin)


def _process(set_up: Callable[..., None], *arguments: Any) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, get_context("spawn"), set_up, arguments)


class _Finder(NamedTuple):
    """It goes before the finder of an editable install, which would win over any entry of `sys.path`."""

    folder: str

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if name.partition(".")[0] != "torchrelay":
            return None
        if (spec := PathFinder.find_spec(name, path or [self.folder])) is None:
            raise ModuleNotFoundError(f"{self.folder} has no module {name}", name=name)
        return spec


def _import_from(folder: str) -> None:
    if "torchrelay" in sys.modules:
        raise RuntimeError(f"torchrelay was imported before it could be taken from {folder}")
    sys.meta_path.insert(0, _Finder(folder))
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


def _pin() -> None:
    os.environ.update(JAX_PLATFORMS="cpu", XLA_FLAGS="--xla_cpu_multi_thread_eigen=false", OMP_NUM_THREADS="1")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
