"""What differs between devices: double precision, how products are rounded, and the CPU's idle threads."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor


def has_double(device: torch.device) -> bool:
    """Apple's MPS has no double precision."""
    if device.type == "cpu":
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def to_double(x: Tensor) -> Tensor:
    """`x` in double precision: on its device if that has it, and else on the host."""
    x = x if has_double(x.device) else x.cpu()
    return x.to(torch.promote_types(x.dtype, torch.float64))


def to_device(x: Tensor, device: torch.device) -> Tensor:
    """`x` on `device`, in single precision if that has no other."""
    if x.dtype in (torch.float64, torch.complex128) and x.device != device and not has_double(device):
        x = x.to(torch.complex64 if x.is_complex() else torch.float32)
    return x.to(device)


@contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Switch off autocast, and the rounding of single-precision products to TF32 or bfloat16."""
    with _UNROUNDED:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            with torch.autocast(device.type, enabled=False):
                yield
        else:
            yield


class _Unrounded:
    """Torch's setting is one for all threads, so the first to enter changes it and the last to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._overall: str | None = None
        self._each: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            if self._inside == 1:
                self._switch_off()

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._restore()

    def _switch_off(self) -> None:
        # Older releases of torch have only the older switch below.
        found = (getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn))
        backends: list[Any] = [backend for backend in found if hasattr(backend, "fp32_precision")]
        self._overall, self._each = None, [(backend, backend.fp32_precision) for backend in backends]
        if backends and all(precision in ("ieee", "none") for _, precision in self._each):
            self._each = []
            return
        # Torch has an older switch too, whose getter raises once the two disagree. It does if only the newer was set.
        with suppress(RuntimeError):
            self._overall = torch.get_float32_matmul_precision()
            torch.set_float32_matmul_precision("highest")
        for backend in backends:
            backend.fp32_precision = "ieee"

    def _restore(self) -> None:
        if self._overall is not None:
            torch.set_float32_matmul_precision(self._overall)
        for backend, precision in self._each:
            # "none" follows the setting for all backends, which may be where the value came from.
            backend.fp32_precision = "none"
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision


_UNROUNDED = _Unrounded()


_SOFT_PAUSE = 1  # It keeps all settings, such as the number of threads.


def dismiss_idle_threads() -> None:
    """End the calling thread's OpenMP pool. The next parallel operator starts a new one.

    After each parallel operator GNU's threads spin for some milliseconds, which takes the cores from the native kernel.
    And a forked worker waits for them forever, since it inherits the pool without them. Torch has no call for this.
    """
    if _PAUSE is not None:
        _PAUSE(_SOFT_PAUSE)


_PAUSE = None
if sys.platform == "linux":
    _loaded = ctypes.CDLL(None)
    # LLVM's and Intel's runtimes survive a fork by themselves, and their pause would reach other threads' pools too.
    if not hasattr(_loaded, "kmp_get_blocktime"):
        _PAUSE = getattr(_loaded, "omp_pause_resource_all", None)
    os.register_at_fork(before=dismiss_idle_threads)
