"""Dismissing the idle threads of torch's operators, where they would get in the way.

On Linux they belong to GNU OpenMP. After each parallel operator they spin for some milliseconds, which takes the cores
from the native kernel's threads. And a forked worker waits for them forever, since it inherits the pool without them.
"""

import ctypes
import os
import sys

import torch  # noqa: F401 (It loads the OpenMP runtime.)

_SOFT_PAUSE = 1  # It keeps all settings, such as the number of threads.


def dismiss_idle_threads() -> None:
    """End the calling thread's pool. The next parallel operator starts a new one."""
    if _PAUSE is not None:
        _PAUSE(_SOFT_PAUSE)


_PAUSE = None
if sys.platform == "linux":
    _loaded = ctypes.CDLL(None)
    # LLVM's and Intel's runtimes survive a fork by themselves, and their pause would reach other threads' pools too.
    if not hasattr(_loaded, "kmp_get_blocktime"):
        _PAUSE = getattr(_loaded, "omp_pause_resource_all", None)
    os.register_at_fork(before=dismiss_idle_threads)
