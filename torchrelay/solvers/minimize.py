"""`minimize`: a problem that a user states in torch, from its arguments to its result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import register_multi_grad_hook

from torchrelay.model.solution import Status
from torchrelay.optim.autograd import GradientFilter, as_one_operation
from torchrelay.optim.backward import Found, Named, with_gradient
from torchrelay.optim.constraints import restored
from torchrelay.optim.optimize import BACKWARD_MODES, MOST_UNROLLED, optimize, unrolls
from torchrelay.optim.sets import Set
from torchrelay.optim.stated import VALUE, Stated, Stating, named
from torchrelay.solvers.gradient.solver import ProjectedGradient
from torchrelay.solvers.solve import warn_of_init
from torchrelay.solvers.statement import agree, examined, stated, with_closures
from torchrelay.utils.checks import check_choice
from torchrelay.utils.devices import exact_products
from torchrelay.utils.tensors import for_draws
from torchrelay.utils.transforms import has_gradient, uncompiled
from torchrelay.utils.warnings import DesignWarning, InvalidDrawWarning, warn

_MORE_MEMORY = 8  # The variables of `solve` are chosen to be well conditioned, and a user's are not.
_IF_NOT_UNIQUE = "use a loss that is the same for all optima, such as one on moduli, or a loss on the optimal value"
_WARNINGS = {
    Status.INVALID_INPUT: (
        InvalidDrawWarning,
        "hold NaN or infinity: their status is INVALID_INPUT and their value NaN",
    ),
    Status.FAILED: (DesignWarning, "gave NaN or infinity in a function or its gradient: their status is FAILED"),
    Status.INFEASIBLE: (
        DesignWarning,
        "have no point known to meet subject_to: their status is INFEASIBLE, and x is the nearest miss",
    ),
}


@dataclass(frozen=True, eq=False)
class Minimum:
    """What `minimize` returns. Its docstring has the fields."""

    x: dict[str, Any]
    value: Tensor
    status: Tensor
    iterations: Tensor
    gradient_reliable: Tensor

    @property
    def converged(self) -> Tensor:
        return self.status == Status.CONVERGED


@uncompiled
def minimize(
    objective: Stating,
    variables: dict[str, Set],
    data: Any,
    *,
    subject_to: Stating | None = None,
    solver: ProjectedGradient | None = None,
    init: Any = None,
    backward: str | None = None,
) -> Minimum:
    """Minimize a smooth function that you write in torch, for each of n draws. The result is a local optimum.

    Args:
        objective: `objective(x, data)` returns `(n,)`, or `(n, terms)`, of which the largest is minimized. It may have
            any sign and unit. It is called with selections and repetitions of the draws, in `x` and `data` alike.
        variables: A dict of `sets`. `x` has the same keys, and each of its values has the draws first.
        data: A tensor or `Network`, or tuples, lists and dicts of them, each with the draws first. It sets the
            precision and the device.
        subject_to: `subject_to(x, data)` returns `(n,)` or `(n, constraints)`, in any units. Each is at most 0 in the
            result, exactly.
        solver: A `ProjectedGradient`, for its `tolerance`, `max_iterations`, `restarts` and `seed`. Its `memory` is
            raised by 8.
        init: An earlier result, or an `x`, or a part of one, to start from.
        backward: As in `solve`. Gradients reach `data`, the sets' bounds, and tensors that the functions close over.

    Returns:
        an object with `x`, and with these of shape `(n,)`: `value`, the objective at `x`; `status`, `converged`,
        `iterations` and `gradient_reliable`, as in a `Solution`.

    >>> import torchrelay as tr
    >>> h = torch.tensor([[3, 4j]])
    >>> found = minimize(lambda x, h: -(h * x["w"]).sum(1).abs(), {"w": tr.sets.Ball(2, power=4)}, h)
    >>> round(found.value.item(), 2)
    -10.0
    """
    solver, backward = ProjectedGradient() if solver is None else solver, "implicit" if backward is None else backward
    if not isinstance(solver, ProjectedGradient):
        raise TypeError(f"solver must be a ProjectedGradient, got {solver!r}")
    check_choice("backward", backward, BACKWARD_MODES)
    if subject_to is not None and unrolls(backward, solver.max_iterations):
        raise ValueError(
            f"backward='unroll' takes a fixed number of steps, up to {MOST_UNROLLED}, which cannot promise to meet "
            "subject_to: pass backward='implicit'"
        )

    recording = torch.is_grad_enabled()
    # The functions need autograd, whatever mode the caller is in.
    with torch.inference_mode(False), torch.set_grad_enabled(recording):
        problem, valid = stated(objective, variables, data, subject_to, init, solver.seed)
        if recording and any(map(has_gradient, named(problem.init)[0].values())):
            warn_of_init(solver, backward)
        parts, rebuilt = _as_if_invalid(problem)
        if count := int(valid.sum()):
            with exact_products(valid.device):
                found = _of_valid_draws(problem, valid, count, solver, backward)
            if count < len(valid):
                found = {name: x.where(for_draws(valid, x), parts[name]) for name, x in found.items()}
            parts = found
    _warn(parts["status"])
    return Minimum(rebuilt(parts), parts[VALUE], parts["status"], parts["iterations"], parts["gradient_reliable"])


def _as_if_invalid(problem: Stated) -> tuple[Named, Callable[[Named], dict[str, Any]]]:
    """The fields of a result in which no draw is valid, and the way from such fields to `x`."""
    zeros, rebuilt = named({name: each.zeros() for name, each in problem.sets.items()}, "x")
    value = problem.like.new_full((len(problem),), torch.nan)
    none = torch.zeros_like(value, dtype=torch.int64)
    flags = {"status": none + int(Status.INVALID_INPUT), "iterations": none, "gradient_reliable": none.bool()}
    return zeros | {VALUE: value} | flags, rebuilt


def _of_valid_draws(problem: Stated, valid: Tensor, count: int, solver: ProjectedGradient, backward: str) -> Named:
    """A valid draw stands in for each invalid one, so that the functions see a batch like the user's own."""
    if count < len(valid):
        draws = torch.arange(len(valid), device=valid.device)
        problem = problem.take(draws.where(valid, valid.int().argmax()))
    problem = with_closures(problem) if torch.is_grad_enabled() else problem
    tensors = problem.drawn | problem.shared()
    return as_one_operation(partial(_run, problem, valid, solver, backward), list(tensors.values()))


def _run(problem: Stated, valid: Tensor, solver: ProjectedGradient, backward: str, *tensors: Tensor) -> Named:
    """From the tensors of a problem like this one to the fields of its result."""
    drawn = dict(zip(problem.drawn, tensors, strict=False))
    shared = dict(zip(problem.shared(), tensors[len(drawn) :], strict=True))
    if shared:
        # Through this, the filter hears of each draw even if none of their own tensors has a gradient.
        drawn["marker"] = next(iter(shared.values())).flatten()[:0].sum().real.expand(len(valid))
    gradients = GradientFilter(_IF_NOT_UNIQUE)
    drawn = dict(zip(drawn, gradients.guard(list(drawn.values())), strict=True))
    learned = frozenset(name for name, x in drawn.items() if x.requires_grad and torch.is_grad_enabled())
    problem = examined(replace(problem, drawn=drawn, in_their_place=shared, learned=learned))

    settings = solver.settings._replace(memory=solver.memory and solver.memory + _MORE_MEMORY)
    found = optimize(problem, settings, solver.restarts, backward, bool(learned))
    with torch.set_grad_enabled(found.unrolled and bool(learned)):
        outputs, flags = _finish(problem, found)
    if learned and not found.unrolled:
        with gradients.listening():
            following = outputs if found.polished else {VALUE: outputs[VALUE]}
            outputs |= with_gradient(found, following, flags["gradient_reliable"].to(found.outcome.x.device))
        check = partial(_check_unchanged, found, _values(found))
        register_multi_grad_hook([outputs[name] for name in following], check, mode="any")
    gradients.watch(list(outputs.values()), flags["gradient_reliable"], valid)
    return outputs | flags


def _finish(problem: Stated, found: Found) -> tuple[Named, Named]:
    """The point and its value, and how each draw ended, by the functions in the user's own precision."""
    like, outcome, (terms, constraints) = problem.like, found.outcome, problem.columns
    x, unit, residual = (each.to(like.dtype).to(like.device) for each in (outcome.x, outcome.unit, outcome.residual))
    if constraints:
        x = restored(problem, x, unit)
    point = problem.point(x)
    values = problem.values(point)
    value = values[:, :terms].amax(1)

    converged = (found.converged & outcome.value.isfinite()).to(like.device)
    status = torch.where(converged, int(Status.CONVERGED), int(Status.MAX_ITERATIONS))
    status = status.masked_fill((values[:, terms:] > 0).any(1), int(Status.INFEASIBLE))
    failed = residual.isnan() | ~value.isfinite() | values.isnan().any(1)
    status = status.masked_fill(failed, int(Status.FAILED))
    reliable = found.reliable.to(like.device) & (status <= Status.MAX_ITERATIONS)
    flags = {"status": status, "iterations": outcome.iterations.to(like.device), "gradient_reliable": reliable}
    return named(point, "x")[0] | {VALUE: value}, flags


@torch.no_grad()
def _values(found: Found) -> Tensor:
    assert isinstance(found.formulation, Stated)
    return found.formulation.values(found.formulation.point(found.outcome.x))


def _check_unchanged(found: Found, before: Tensor, _: Any) -> None:
    """The backward pass calls the functions again."""
    if not agree(before, _values(found)):
        raise RuntimeError(
            "the functions of minimize have changed since the call, so its gradient would be wrong: call backward "
            "before you change what they close over, or bind it, as in `lambda x, data, limit=limit: ...`"
        )


def _warn(status: Tensor) -> None:
    on_host = status.cpu()
    for code, (kind, message) in _WARNINGS.items():
        if count := int((on_host == code).sum()):
            warn(kind(f"{count} of {len(status)} draws {message}"))
