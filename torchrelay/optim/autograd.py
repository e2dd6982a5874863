"""An optimum as autograd sees it: one operation with a graph of its own inside, and a filter on each draw's gradient.

The inside branches on values, calls native code and signals a lost gradient by NaN. Sealed like this, it works under
`torch.func` and anomaly detection, and its backward pass runs with exact products too. The filter keeps one draw's bad
gradient away from the other draws and from shared parameters.
"""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchrelay.utils.devices import exact_products
from torchrelay.utils.tensors import finite_draws, for_draws
from torchrelay.utils.transforms import is_transformed
from torchrelay.utils.warnings import GradientWarning

Run = Callable[..., dict[str, Tensor]]
"""From tensors `(n, ...)` to named tensors `(n, ...)`, where each of the n draws depends on its own inputs alone."""


def as_one_operation(run: Run, inputs: Sequence[Tensor]) -> dict[str, Tensor]:
    tape = _Tape(run, [torch.is_grad_enabled() and x.requires_grad for x in inputs])
    if not any(tape.wanted) and not any(map(is_transformed, inputs)):
        return run(*inputs)
    outputs = _Forward.apply(tape, *inputs)
    # From here on only autograd holds the inner graph, and so frees it along with the outer one.
    tape.inputs, tape.outputs = [], []
    return dict(zip(tape.names, outputs, strict=True))


def _refuse_second_derivative() -> NoReturn:
    raise RuntimeError(
        "an optimum has first derivatives in reverse mode only: no second derivative, hessian or jvp. Take finite "
        "differences of its gradient, or detach it"
    )


class _Tape:
    """It records the inner graph."""

    def __init__(self, run: Run, wanted: list[bool]) -> None:
        self.run, self.wanted = run, wanted
        self.names: list[str] = []
        self.inputs: list[Tensor] = []
        self.outputs: list[Tensor] = []

    def record(self, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        self.inputs = [x.detach().requires_grad_(wanted) for x, wanted in zip(inputs, self.wanted, strict=True)]
        with torch.set_grad_enabled(any(self.wanted)), torch.autograd.set_detect_anomaly(False):
            results = self.run(*self.inputs)
        self.names, self.outputs = list(results), list(results.values())
        return tuple(x.detach() for x in self.outputs)


class _Graph:
    """The inner graph as a backward pass gets it, with None for what has no gradient."""

    def __init__(self, inputs: Sequence[Tensor | None], outputs: Sequence[Tensor | None]) -> None:
        self.inputs, self.outputs = inputs, outputs

    def pull_back(self, cotangents: Sequence[Tensor | None]) -> tuple[Tensor, ...]:
        pairs = zip(self.outputs, cotangents, strict=True)
        used = [(x, given) for x, given in pairs if x is not None and given is not None]
        inputs = [x for x in self.inputs if x is not None]
        if not used:
            return tuple(map(torch.zeros_like, inputs))
        outputs, given = zip(*used, strict=True)
        with exact_products(inputs[0].device), torch.autograd.set_detect_anomaly(False):
            return torch.autograd.grad(outputs, inputs, given, retain_graph=True, materialize_grads=True)


class _Forward(torch.autograd.Function):
    @staticmethod
    def forward(tape: _Tape, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tape.record(inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.tape, *tensors = inputs
        ctx.save_for_backward(*tensors, *(x if x.requires_grad else None for x in ctx.tape.inputs + ctx.tape.outputs))
        ctx.mark_non_differentiable(
            *(x for x, inner in zip(output, ctx.tape.outputs, strict=True) if not inner.requires_grad)
        )
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, count = ctx.saved_tensors, len(ctx.tape.wanted)
        graph = _Graph(saved[count : 2 * count], saved[2 * count :])
        found = iter(_Backward.apply(graph, *saved[:count], *cotangents))
        return None, *(next(found) if wanted else None for wanted in ctx.tape.wanted)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        _refuse_second_derivative()

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], tape: _Tape, *inputs: Tensor) -> tuple[Any, int]:
        """The mapped axis joins the draws."""
        inputs = _folded(inputs, axes[1:], info.batch_size)
        tape.wanted = [old or x.requires_grad for old, x in zip(tape.wanted, inputs, strict=True)]
        return _unfolded(_Forward.apply(tape, *inputs), info.batch_size), 0


class _Backward(torch.autograd.Function):
    """Takes the outer inputs too, so that any second derivative comes to its `backward`."""

    @staticmethod
    def forward(graph: _Graph, *inputs_and_cotangents: Tensor | None) -> tuple[Tensor, ...]:
        return graph.pull_back(inputs_and_cotangents[len(graph.inputs) :])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """There is no gradient to prepare."""

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> NoReturn:
        _refuse_second_derivative()

    jvp = backward

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], graph: _Graph, *tensors: Tensor | None) -> tuple[Any, int]:
        """An axis that the forward pass had too is among the draws. One of the cotangents alone takes a pass each."""
        axes = axes[1:]
        if any(axis is not None for axis in axes[: len(graph.inputs)]):
            return _unfolded(_Backward.apply(graph, *_folded(tensors, axes, info.batch_size)), info.batch_size), 0
        passes = [
            _Backward.apply(
                graph,
                *(x if x is None or axis is None else x.select(axis, i) for x, axis in zip(tensors, axes, strict=True)),
            )
            for i in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*passes, strict=True))), 0


def _folded(tensors: Sequence[Any], axes: Sequence[int | None], size: int) -> tuple[Any, ...]:
    return tuple(
        x if x is None else (x.expand(size, *x.shape) if axis is None else x.movedim(axis, 0)).flatten(0, 1)
        for x, axis in zip(tensors, axes, strict=True)
    )


def _unfolded(tensors: Sequence[Tensor], size: int) -> tuple[Tensor, ...]:
    return tuple(x.unflatten(0, (size, len(x) // size)) for x in tensors)


_MOST_LISTED = 8


class Cause(Enum):
    """Why a draw has no gradient, with the remedy."""

    FLAGGED = (
        "gradient_reliable is false, since the search failed or stopped far from an optimum: see the status, and "
        "raise max_iterations or lower the tolerance"
    )
    BEYOND_THE_VALUE = (
        "the loss depends on a term that does not tie for the optimal value, which is all that backward='envelope' "
        "differentiates: pass backward='implicit'"
    )
    STEEP = "the search cannot resolve the optimum finely enough: raise max_iterations, or lower the SNR"
    UNSETTLED = "the design was still moving when its refinement ran out of iterations: raise max_iterations"
    NOT_UNIQUE = "the loss depends on a part of the design that the optimum leaves free, or nearly so"
    BREAKDOWN = (
        "the gradient is huge or not finite, as it is at dependent channels, after many unrolled iterations, or if "
        "the loss itself is: check the loss, and unroll fewer iterations"
    )


Report = Callable[[Cause, int], None]
"""Tells the filter why this many draws get a gradient of NaN."""
_REPORT: ContextVar[Report] = ContextVar("report", default=lambda cause, count: None)


def current_report() -> Report:
    """For a solver to fetch in its forward pass, and to call in its backward pass."""
    return _REPORT.get()


class GradientFilter:
    """Stands between the inputs of one call and its solver, where each draw still has its own copy of them.

    A draw passes on no gradient if its solver flagged it, if the gradient is huge, or if it is NaN, which is how a
    solver reports from the backward pass that it has none. The filter then warns, with the draws and the causes.

    Args:
        if_not_unique: The remedy for `Cause.NOT_UNIQUE`.
        most_amplification: A relative change of the inputs that moves the outputs this many times as much is a
            breakdown, not a gradient. That presumes outputs far from zero, so None sets no limit.
    """

    def __init__(self, if_not_unique: str, most_amplification: float | None = None) -> None:
        self._causes: Counter[Cause] = Counter()
        self._remedies, self._most = {Cause.NOT_UNIQUE: f": {if_not_unique}"}, most_amplification

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take the reports of a solver that runs within this."""
        token = _REPORT.set(lambda cause, count: self._causes.update({cause: count}))
        try:
            yield
        finally:
            _REPORT.reset(token)

    def guard(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Route the gradients of inputs `(n, ...)` through the filter."""
        inputs = [x for x in tensors if x.requires_grad]
        self._in_use = torch.is_grad_enabled() and bool(inputs) and len(inputs[0]) > 0
        if not self._in_use:
            return list(tensors)
        passed = iter(_Pass.apply(self, *inputs))
        return [next(passed) if x.requires_grad else x for x in tensors]

    def watch(self, outputs: list[Tensor], reliable: Tensor, valid: Tensor) -> None:
        """Take the solver's flags, and measure the gradients that will arrive at `outputs`, each `(n, ...)`."""
        if not self._in_use:
            return
        self._trusted, self._valid = reliable.clone(), valid
        self._incoming = torch.zeros_like(valid, dtype=outputs[0].dtype.to_real())
        for x in outputs:
            if x.requires_grad and self._most:
                x.register_hook(partial(self._arrive, _sizes(x)))

    def _arrive(self, sizes: Tensor, gradient: Tensor | None) -> None:
        if gradient is not None:
            self._incoming += sizes.amax(1) * _sizes(gradient).sum(1)

    def trusted_draws(self, inputs: Sequence[Tensor], gradients: Sequence[Tensor]) -> Tensor:
        """`(n,)`: which draws may pass on these gradients. Warns of the others."""
        keep = self._trusted & finite_draws(*gradients)
        if self._most:
            outgoing = sum((_sizes(x) * _sizes(gradient)).sum(1) for x, gradient in zip(inputs, gradients, strict=True))
            keep = keep & (outgoing <= self._most * self._incoming)
        self._incoming.zero_()
        reported, self._causes = self._causes, Counter()
        if dropped := (self._valid & ~keep).nonzero().flatten().tolist():
            causes = reported + Counter({Cause.FLAGGED: int((self._valid & ~self._trusted).sum())})
            causes += Counter({Cause.BREAKDOWN: len(dropped) - causes.total()})
            listed = ", ".join(map(str, dropped[:_MOST_LISTED])) + ", ..." * (len(dropped) > _MOST_LISTED)
            message = f"{len(dropped)} of {len(keep)} draws have no reliable gradient and pass on none (index {listed})"
            for cause, count in causes.most_common():
                message += f". For {count}, {cause.value}{self._remedies.get(cause, '')}"
            warnings.warn(GradientWarning(message, dropped), stacklevel=1)
        return keep


class _Pass(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, judge: GradientFilter, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.judge = judge
        ctx.save_for_backward(*inputs)
        return tuple(x.clone() for x in inputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        keep = ctx.judge.trusted_draws(inputs, gradients)
        kept = [torch.where(for_draws(keep, x), x, 0) for x in gradients]
        return None, *(_Final.apply(x, *inputs) if torch.is_grad_enabled() else x for x in kept)


class _Final(torch.autograd.Function):
    """A gradient that raises if it is differentiated again, by itself or by the inputs that it belongs to."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *inputs: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> NoReturn:
        _refuse_second_derivative()


def _sizes(x: Tensor) -> Tensor:
    """`(n, parts)`: the largest entry of each matrix, or each real number by itself."""
    sizes = x.detach().abs().amax((-2, -1)) if x.is_complex() else x.detach().abs()
    return sizes.reshape(len(x), -1)
