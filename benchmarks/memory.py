"""The peak memory of one call."""

import ctypes
import gc
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch

Value = TypeVar("Value")


def peak_megabytes(call: Callable[[], Value], device: torch.device) -> tuple[float, Value]:
    """Return the peak beyond what was in use before, and the result. On a CPU it is resident memory; NaN off Linux."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before, result = torch.cuda.memory_allocated(device), call()
        return (torch.cuda.max_memory_allocated(device) - before) / 1e6, result
    if sys.platform != "linux":
        return math.nan, call()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    before, result = _high_water(), call()
    return (_high_water() - before) / 1e6, result


def _high_water() -> int:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return 1024 * int(line.split()[1])
