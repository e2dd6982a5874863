"""The real arithmetic of a step, fused by `torch.compile`. On a GPU that saves most of an iteration's launches."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from torchrelay.solvers.gradient.lbfgs.step import Stepper, learn, propose, weigh


@cache
def compiled_stepper() -> Stepper:
    """Each stage compiles on first use. If that fails it warns once, and all stages run eager from then on."""
    failures: list[Exception] = []

    def guarded(stage: Callable[..., Any]) -> Callable[..., Any]:
        fused = torch.compile(stage, dynamic=True)

        def run(*arguments: Any) -> Any:
            if failures:
                return stage(*arguments)
            try:
                return fused(*arguments)
            except Exception as error:
                # A missing compiler, a missing Triton and an old GPU share no narrower public class. An error that
                # is not the compiler's comes back from the eager stage.
                result = stage(*arguments)
                failures.append(error)
                cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
                warnings.warn(f"compile=True runs eager, which is slower: {cause}", RuntimeWarning, stacklevel=1)
                return result

        return run

    return Stepper(guarded(propose), guarded(weigh), guarded(learn))
