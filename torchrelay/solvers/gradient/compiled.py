"""`step`, fused by `torch.compile`."""

from collections.abc import Callable
from functools import lru_cache
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor

from torchrelay.solvers.gradient.objective import Links
from torchrelay.solvers.gradient.step import Form, Pair, State, step
from torchrelay.solvers.interface import Problem

MOST_STREAMS = 32
_OPTIONS = {
    # Store every product, or the compiler recomputes it inside each later product that reads it.
    "unroll_reductions_threshold": 1,
    "realize_reads_threshold": 1,
    "cpp.enable_floating_point_contract_flag": "fast",
    "size_asserts": False,
}


def compiled_step(form: Form, links: Links, tolerance: Tensor, state: State, pairs: list[Pair]) -> tuple[State, Pair]:
    """Take a `step` with the kernel for this problem size, compiling it on first use."""
    kernel = _kernel(form, links.Hh.shape[1:], links.G.shape[1:], state.x.dtype, state.x.device, len(pairs))
    *new, s, y, weight = kernel(tolerance, *links, *state, *chain(*pairs))
    return State(*new), Pair(s, y, weight)


@lru_cache(maxsize=64)
def _kernel(form: Form, *size: Any) -> Callable[..., tuple[Tensor, ...]]:
    # Dynamo cannot follow `@` between the algebra's classes, so the step is traced by running it.
    @torch.compiler.allow_in_graph
    def flat_step(tolerance: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        rest = iter(tensors)
        links, state = Links(*islice(rest, len(Links._fields))), State(*islice(rest, len(State._fields)))
        new, pair = step(form, links, tolerance, state, [Pair(*three) for three in zip(rest, rest, rest, strict=True)])
        return tuple(values.contiguous() for values in (*new, *pair))

    def entry(*tensors: Tensor) -> tuple[Tensor, ...]:
        return flat_step(*tensors)

    # Torch compiles one code object only a few times, so each size gets its own.
    entry.__code__ = entry.__code__.replace()
    fused = torch.compile(entry, fullgraph=True, options=_OPTIONS)
    first_call = True

    def kernel(tolerance: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        nonlocal first_call
        if first_call:
            for values in tensors:
                torch._dynamo.mark_dynamic(values, 0)
            first_call = False
        return fused(tolerance, *tensors)

    return kernel


def worth_compiling(problem: Problem) -> bool:
    """Whether the matrices are small. From this size on, BLAS beats one draw to a lane."""
    return problem.topology.nodes * max(problem.topology.streams) <= MOST_STREAMS
