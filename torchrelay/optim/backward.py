"""The backward pass of an optimum, for any formulation with named tensors. It runs only if autograd asks.

The part of a loss that follows the optimal value has its gradient by the envelope theorem. The rest needs the implicit
gradient, and for that a stationary point. `implicit.py` has both methods.
"""

from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchrelay.optim.autograd import Cause, Report, current_report
from torchrelay.optim.implicit import (
    MOST_ERROR,
    STATIONARY,
    Optimum,
    implicit_gradient,
    is_stationary,
    lagrangian,
    polish_stages,
    response,
    restart,
)
from torchrelay.optim.race import Racer
from torchrelay.optim.search import Outcome, Settings
from torchrelay.utils.tensors import finite_draws, for_draws, inner

Named = dict[str, Tensor]

MOST_SLOPE = 0.04
"""That of the Lagrangian in `x`, over that in the data, up to which a point gives the gradient of the optimal value."""
_STATIONARY_LOSS = 0.1  # Below this slope, relative to the loss's size, the implicit gradient's errors count less.


class ValuePart(NamedTuple):
    """A loss's gradient in the outputs, taken apart."""

    amount: Tensor
    """`(n,)`: how much of the optimal value the loss holds."""
    rest: Named
    direct: Named
    """What that part adds to the gradient in the data, beside the optimal value's."""


class Differentiable(Racer):
    """A formulation whose data and results have names."""

    steepest_unpolished: ClassVar[float] = 0
    """The same as `MOST_SLOPE`, for a point that has had no polish."""

    @abstractmethod
    def tensors(self) -> Named:
        """The tensors that get a gradient, each `(n, ...)`."""

    def shared(self) -> Named:
        """Those that all draws have in common."""
        return {}

    @abstractmethod
    def recorded(self) -> Self:
        """A copy in which both kinds are the leaves of a new graph."""

    @abstractmethod
    def in_double(self) -> Self:
        """A copy in double precision, on the host if the device has none."""

    @abstractmethod
    def outputs(self, x: Tensor, names: Collection[str]) -> Named:
        """At least these of the results that `x` stands for. They are differentiable."""

    @abstractmethod
    def value_part(self, optimum: Optimum, cotangents: Named, outputs: Named) -> ValuePart: ...

    @torch.enable_grad()
    def value_gradients(self, optimum: Optimum) -> Named:
        """Those of the optimal value in the data."""
        own = self.recorded()
        return _gradient_in(own.tensors(), lagrangian(own, optimum).sum())

    def data_slope(self, gradients: Named, outcome: Outcome) -> Tensor:
        """`(n,)`: about how much the value changes when the data change by their own size."""
        return outcome.size

    def loss_size(self, cotangents: Named, outputs: Named) -> Tensor:
        """`(n,)`: the same for a loss and the outputs. Too large a size would hide errors."""
        return response(list(cotangents.values()), [outputs[name] for name in cotangents])


class Found(NamedTuple):
    """Where the searches ended: what the results and their backward pass are made of."""

    formulation: Differentiable
    outcome: Outcome
    settings: Settings
    converged: Tensor
    reliable: Tensor
    """`(n,)`: whether a search came close enough to the optimum for the gradient of its value."""
    polished: bool = False
    unrolled: bool = False


def with_gradient(found: Found, outputs: Named, reliable: Tensor) -> Named:
    """Make `outputs`, which have no graph, depend on the formulation's tensors as the optimum does."""
    tensors = found.formulation.tensors() | found.formulation.shared()
    pull_back = partial(_gradients, found._replace(reliable=reliable), outputs, current_report())
    return dict(zip(outputs, _Deferred.apply(pull_back, outputs, *tensors.values()), strict=True))


def _gradients(found: Found, outputs: Named, report: Report, cotangents: Named) -> list[Tensor]:
    """The loss's gradient in each of the formulation's tensors. It is NaN in the data of a draw that has none."""
    formulation, x = found.formulation, found.outcome.x
    cotangents = {name: _like(given, x) for name, given in cotangents.items()}
    optimum, sound = Optimum.of(formulation, found.outcome), finite_draws(*cotangents.values())
    totals, causes = _attempt(found, optimum, outputs, cotangents, found.reliable & sound)
    lost = ~sound | ~finite_draws(*(totals[name] for name in formulation.tensors()))
    for cause, draws in causes.items():
        report(cause, int(draws.sum()))
        lost = lost | draws
    if formulation.shared() and (lost & found.reliable & sound).any():
        # A shared tensor's gradient is a sum over the draws, from which those that are lost cannot be taken out again.
        totals, _ = _attempt(found, optimum, outputs, cotangents, found.reliable & ~lost)
    own = [totals[name].masked_fill(for_draws(lost, totals[name]), torch.nan) for name in formulation.tensors()]
    return [*own, *(totals[name] for name in formulation.shared())]


def _attempt(
    found: Found, optimum: Optimum, outputs: Named, cotangents: Named, wanted: Tensor
) -> tuple[Named, dict[Cause, Tensor]]:
    """The gradients from the `wanted` draws, and for each cause the draws whose gradient is not right."""
    formulation, outcome, causes = found.formulation, found.outcome, {}
    totals = {name: torch.zeros_like(x) for name, x in (formulation.tensors() | formulation.shared()).items()}
    amount, rest, direct = formulation.value_part(optimum, cotangents, outputs)

    if len(draws := _indices(wanted & (amount != 0))):
        most = MOST_SLOPE if found.polished else formulation.steepest_unpolished
        stages = [stage for stage in polish_stages(outcome, found.settings) if stage.tolerance < STATIONARY][:3]
        some = (formulation, outcome, optimum, amount) if len(draws) == len(wanted) else None
        some = some or (formulation.take(draws), outcome.take(draws), optimum.take(draws), amount[draws])
        gradients, steep = _of_the_value(*some, most, stages)
        _add(totals, gradients, draws, formulation)
        causes[Cause.STEEP] = torch.zeros_like(wanted).index_copy(0, draws, steep)
    totals |= {name: totals[name] + gradient for name, gradient in direct.items()}

    beyond = wanted & torch.stack([torch.zeros_like(wanted), *map(_is_used, rest.values())]).any(0)
    served = beyond & (found.polished and is_stationary(outcome, optimum))
    causes[Cause.UNSETTLED if found.polished else Cause.BEYOND_THE_VALUE] = beyond & ~served
    if len(draws := _indices(served)):
        some_rest = {name: given[draws] for name, given in rest.items()}
        gradients, error = _of_the_point(formulation.take(draws), optimum.take(draws), some_rest)
        _add(totals, gradients, draws, formulation)
        causes[Cause.NOT_UNIQUE] = served.index_copy(0, draws, ~(error <= MOST_ERROR))
    return totals, causes


def _of_the_value(
    formulation: Differentiable,
    outcome: Outcome,
    optimum: Optimum,
    amount: Tensor,
    most_slope: float,
    stages: Sequence[Settings],
) -> tuple[Named, Tensor]:
    """The gradient of `amount` times the optimal value, and `(n,)` the draws for which it is not right.

    Short of the optimum, the Lagrangian still has a slope in `x`, and the gradient is off by a few times as much. That
    matters where the point must be far more exact than its value shows. Such a draw goes through the `stages` of a
    polish until its slope is small.
    """
    feasible, of_value = formulation.feasible_set, formulation.value_gradients(optimum)
    slope = optimum.slope / formulation.data_slope(of_value, outcome).unsqueeze(1)
    steep = inner(feasible.block_sums(slope.square()), feasible.extents(optimum.x).square()) > most_slope**2
    gradients = {name: (for_draws(amount, x) * x).masked_fill(for_draws(steep, x), 0) for name, x in of_value.items()}
    gradients |= _shared_value_gradients(
        formulation, optimum, amount, _indices(~steep) if formulation.shared() else None
    )
    if not stages or not len(draws := _indices(steep)):
        return gradients, steep

    exact = formulation.take(draws).in_double()
    fine = exact.search(restart(exact, outcome.take(draws)), stages[0])
    closer, still = _of_the_value(
        exact, fine, Optimum.of(exact, fine), _like(amount[draws], fine.x), MOST_SLOPE, stages[1:]
    )
    _add(gradients, closer, draws, formulation)
    return gradients, steep.index_copy(0, draws, still.to(steep.device))


@torch.enable_grad()
def _shared_value_gradients(
    formulation: Differentiable, optimum: Optimum, amount: Tensor, draws: Tensor | None
) -> Named:
    if draws is None or not len(draws):
        return {name: torch.zeros_like(x) for name, x in formulation.shared().items()}
    own = formulation.recorded().take(draws)
    return _gradient_in(own.shared(), (amount[draws] * lagrangian(own, optimum.take(draws))).sum())


@torch.enable_grad()
def _of_the_point(formulation: Differentiable, optimum: Optimum, cotangents: Named) -> tuple[Named, Tensor]:
    """The gradient of a loss on the outputs, and an estimate `(n,)` of its relative error."""
    x, own = optimum.x.detach().requires_grad_(), formulation.recorded()
    feasible, data, shared = own.feasible_set, own.tensors(), own.shared()
    outputs = own.outputs(feasible.hold(x, optimum.active), cotangents)
    tensors, used = data | shared, [outputs[name] for name in cotangents]
    v, *at_fixed_x = torch.autograd.grad(
        used, (x, *tensors.values()), list(cotangents.values()), retain_graph=True, materialize_grads=True
    )
    # A loss that computes the objective again from the point is stationary, and its `v` is only the polish's error.
    slope = v.norm(dim=1) * feasible.extents(optimum.x).norm(dim=1)
    share = (slope / (_STATIONARY_LOSS * own.loss_size(cotangents, outputs))).nan_to_num(0).clamp(1e-12, 1)
    through_x, error = implicit_gradient(own, optimum, v, [*data.values()], share, [*shared.values()])
    return {name: a + b for name, a, b in zip(tensors, at_fixed_x, through_x, strict=True)}, error


def _gradient_in(tensors: Named, total: Tensor) -> Named:
    if not total.requires_grad:
        return {name: torch.zeros_like(x) for name, x in tensors.items()}
    return dict(zip(tensors, torch.autograd.grad(total, list(tensors.values()), materialize_grads=True), strict=True))


def _add(totals: Named, gradients: Named, draws: Tensor, formulation: Differentiable) -> None:
    """Add to `totals` the `gradients` from some draws."""
    for name, gradient in gradients.items():
        total = totals[name]
        gradient = gradient.to(total.dtype).to(total.device)
        totals[name] = total + gradient if name in formulation.shared() else total.index_add(0, draws, gradient)


def _like(given: Tensor, x: Tensor) -> Tensor:
    """On the device of `x`, and at least as precise."""
    return given.to(x.device).to(torch.promote_types(given.dtype, x.dtype))


def _indices(flags: Tensor) -> Tensor:
    return flags.nonzero()[:, 0]


def _is_used(cotangent: Tensor) -> Tensor:
    return cotangent.reshape(len(cotangent), -1).any(1)


class _Deferred(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, pull_back: Callable[[Named], list[Tensor]], parts: Named, *inputs: Tensor) -> Any:
        ctx.pull_back, ctx.names = pull_back, list(parts)
        ctx.set_materialize_grads(False)
        return tuple(part.clone() for part in parts.values())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        given = {name: part for name, part in zip(ctx.names, cotangents, strict=True) if part is not None}
        return (None, None, *ctx.pull_back(given)) if given else (None,) * len(ctx.needs_input_grad)
