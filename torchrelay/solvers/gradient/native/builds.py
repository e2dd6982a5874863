"""Finding the compiled kernel, which has one build for each instruction set."""

from functools import cache
from importlib import import_module
from types import ModuleType

from torchrelay.utils.warnings import warn

MISSING = "it was not built when torchrelay was installed, which takes a C++17 compiler (GCC or Clang)"


def build(variant: str) -> ModuleType:
    return import_module(f"torchrelay.solvers.gradient.native._{variant}")


@cache
def variants() -> tuple[str, ...]:
    """Their names, fastest first; none if the package was installed without the kernel."""
    try:
        return tuple(build("baseline").runnable_variants())
    except ImportError:
        return ()


@cache
def warn_of_missing_kernel() -> None:
    """Warns on the first call alone."""
    message = (
        f"ProjectedGradient runs in torch, many times slower than in its native kernel: {MISSING}. Install one and "
        "reinstall torchrelay with pip's --no-cache-dir, or pass kernel='torch' to silence this"
    )
    warn(RuntimeWarning(message))
