"""`step`, fused by `torch.compile`."""

import hashlib
import inspect
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import lru_cache
from itertools import chain, islice
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.solvers.gradient.algebra import Lanes
from torchrelay.solvers.gradient.factored_mse import Constants
from torchrelay.solvers.gradient.lbfgs.state import Form, Pair, State
from torchrelay.solvers.gradient.lbfgs.step import step

MOST_STREAMS = 32
_OPTIONS: dict[str, Any] = {
    # Store every product, or the compiler recomputes it inside each later product that reads it.
    "unroll_reductions_threshold": 1,
    "realize_reads_threshold": 1,
    "cpp.enable_floating_point_contract_flag": "fast",
    "size_asserts": False,
}


class CompilerMissing(Exception):
    """The step cannot be compiled on this machine."""


def worth_compiling(problem: Problem) -> bool:
    """Whether the matrices are small. Past this size, BLAS beats one draw to a lane."""
    return problem.topology.nodes * max(problem.topology.streams) <= MOST_STREAMS


def compiled_step(
    form: Form, constants: Constants, tolerance: Tensor, state: State, pairs: list[Pair]
) -> tuple[State, Pair]:
    """Take a `step` with the kernel for this problem size, compiling it on first use."""
    x = state.x
    kernel = _kernel(
        form, constants.Hh.shape[1:], constants.G.shape[1:], x.dtype, x.device, len(pairs), torch.get_num_threads()
    )
    *new, s, y, weight = kernel(tolerance, *constants, *state, *chain(*pairs))
    return State(*new), Pair(s, y, weight)


def _flat_step(
    shape: tuple[int, ...], term_of: tuple[int, ...], tolerance: Tensor, *tensors: Tensor
) -> tuple[Tensor, ...]:
    rest = iter(tensors)
    constants, state = Constants(*islice(rest, len(Constants._fields))), State(*islice(rest, len(State._fields)))
    pairs = [Pair(*three) for three in zip(rest, rest, rest, strict=True)]
    new, pair = step(Form(Lanes, shape, term_of), constants, tolerance, state, pairs)
    return tuple(values.contiguous() for values in (*new, *pair))


@lru_cache(maxsize=64)
def _kernel(form: Form, *size: Any) -> Callable[..., tuple[Tensor, ...]]:
    def entry(*tensors: Tensor) -> tuple[Tensor, ...]:
        return _flat_step(form.shape, form.term_of, *tensors)

    # Dynamo cannot follow `@` between the algebra's classes, so the step is traced by running it. Torch's disk
    # cache cannot see into such a function, so it gets a key that changes with the code.
    torch.compiler.allow_in_graph(_flat_step)
    sources = [inspect.getsource(inspect.getmodule(x) or x) for x in (step, State, Constants, Lanes, compiled_step)]
    key = hashlib.sha256("".join(sources).encode()).hexdigest()
    options: dict[str, Any] = _OPTIONS | {"unsafe_marked_cacheable_functions": {f"{__name__}._flat_step": key}}
    # Torch compiles one code object only a few times, so each size gets its own. Without `dynamic=False`, a second
    # size would still be taken as a hint to leave all sizes open, which makes the kernel three times as slow.
    entry.__code__ = entry.__code__.replace()
    fused = torch.compile(entry, fullgraph=True, dynamic=False, options=options)
    compiled, failure = False, ""

    def kernel(tolerance: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        nonlocal compiled, failure
        if compiled:
            return fused(tolerance, *tensors)
        if not failure:
            for values in tensors:
                torch._dynamo.mark_dynamic(values, 0)
            try:
                with warnings.catch_warnings(), _in_pieces():
                    # Torch's own deprecations, met while it compiles, are nothing that a user can act on.
                    warnings.simplefilter("ignore", FutureWarning)
                    warnings.simplefilter("ignore", DeprecationWarning)
                    outputs = fused(tolerance, *tensors)
            except torch._dynamo.exc.BackendCompilerFailed as error:
                failure = str(error.inner_exception).splitlines()[0]
            else:
                compiled = True
                return outputs
        raise CompilerMissing(f"torch.compile needs a working C++ compiler, and failed with: {failure}")

    return kernel


def _in_pieces() -> AbstractContextManager[Any]:
    """Have the step written as several C++ functions. In one, GCC stops inlining, and no buffer is reused."""
    from torch._inductor.codegen.cpp import CppScheduling

    return patch.object(CppScheduling, "MAX_FUSED_KERNEL_ARGS_NUM", 50, create=True)
