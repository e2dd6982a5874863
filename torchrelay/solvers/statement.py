"""From the arguments of `minimize` to a `Stated` formulation, with the checks of all that a user may get wrong."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torchrelay.model.network import Network
from torchrelay.optim.sets import Set
from torchrelay.optim.stated import Stated, Stating, named
from torchrelay.utils.closures import Watching
from torchrelay.utils.tensors import as_tensor, complex_dtype, finite_draws
from torchrelay.utils.warnings import GradientWarning, warn

_PER_DRAW = "Put every tensor that differs by draw into data, and take the number of draws from x"


def stated(
    objective: Stating, variables: Any, data: Any, subject_to: Stating | None, init: Any, seed: int
) -> tuple[Stated, Tensor]:
    """The problem, of whose functions nothing is known yet, and `(n,)` the draws that are free of NaN and infinity."""
    for name, function in ("objective", objective), ("subject_to", subject_to or objective):
        if not callable(function):
            raise TypeError(f"{name} must be a function of (x, data), got {type(function).__name__}")
    if not isinstance(variables, Mapping) or not variables:
        raise TypeError(
            f"variables must be a dict of torchrelay.sets, such as {{'B': Ball(...)}}, got {variables!r:.80}"
        )
    for name, each in variables.items():
        if not isinstance(each, Set):
            raise TypeError(f"variables[{name!r}] must be one of torchrelay.sets, got {type(each).__name__}")

    data = tree_map_only(np.ndarray, lambda array: as_tensor("data", array), data)
    like = _like(variables, data)
    bounds = {name: each.bounds(like) for name, each in variables.items()}
    given = _init(init, {name: each.with_bounds(bounds[name], like) for name, each in variables.items()})
    drawn, layout = named({"data": data, "bounds": bounds, "init": given, "like": like})
    drawn = {name: x.clone() if x.is_inference() else x for name, x in drawn.items()}
    networks = [each["network"] for each in bounds.values() if "network" in each]
    valid = finite_draws(like, *named((data, given, networks))[0].values())
    return Stated(objective, subject_to, dict(variables), drawn, layout, seed), valid


def _like(variables: Mapping[str, Set], data: Any) -> Tensor:
    """Real and `(n, 0)`, on the data's device and in the precision of its complex tensors, or else of its real ones."""
    for each in tree_leaves(data, lambda each: isinstance(each, Network)):
        if isinstance(each, Network) and not each.batch_shape:
            raise ValueError("a Network in data must have the draws as its first batch axis: pass network[None]")
    tensors = named(data, "data")[0]
    counts = {f"{name} {tuple(x.shape)}": len(x) if x.ndim else None for name, x in tensors.items()}
    counts |= {
        f"variables[{name!r}] with {each.draws}": each.draws
        for name, each in variables.items()
        if each.draws is not None
    }
    if None in counts.values() or len(set(counts.values())) > 1:
        odd = " and ".join(reversed({count: name for name, count in reversed(counts.items())}.values()))
        raise ValueError(
            f"every tensor in data must have the draws as its first axis, got {odd}: let the functions close over "
            "what all draws share"
        )
    if not counts:
        raise ValueError("data holds no tensor to tell the number of draws: for one draw, pass torch.zeros(1)")

    bounds = tree_leaves([getattr(each, name) for each in variables.values() for name in each.bound_names])
    every = [*tensors.values(), *(x for x in bounds if isinstance(x, Tensor) and (x.is_complex() or not tensors))]
    if len(devices := {x.device for x in every}) > 1:
        raise ValueError(f"data and networks must be on one device, got {sorted(map(str, devices))}")
    dtype = complex_dtype([x for x in every if x.is_complex()] or every).to_real()
    return torch.empty(next(iter(counts.values())) or 0, 0, dtype=dtype, device=devices.pop() if devices else "cpu")


def _init(init: Any, sets: dict[str, Set]) -> dict[str, Any]:
    init = {} if init is None else getattr(init, "x", init)
    if not isinstance(init, Mapping):
        raise TypeError(
            f"init must be an earlier result, or a dict with some of the variables, got {type(init).__name__}"
        )
    if unknown := [name for name in init if name not in sets]:
        raise ValueError(
            f"init has {', '.join(map(repr, unknown))}, but the variables are {', '.join(map(repr, sets))}"
        )
    return {name: sets[name].checked(f"init[{name!r}]", point) for name, point in init.items()}


def with_closures(problem: Stated) -> Stated:
    """The problem with the tensors that its functions close over, and that require a gradient."""
    watching, fixed = Watching(), _detached(problem)
    point = fixed.point(fixed.random(0))
    for name, function in _functions(problem).items():
        with watching:
            values = fixed.called(function, point)
        if isinstance(values, Tensor) and values.requires_grad:
            message = (
                f"{name} holds a tensor that requires a gradient where minimize cannot reach it, as in the arguments "
                "of a custom autograd function, so it gets none: pass it in data"
            )
            warn(GradientWarning(message))
    closed_over = tuple(watching.found.values())
    return replace(
        problem, closed_over=closed_over, in_their_place={f"shared {i}": x for i, x in enumerate(closed_over)}
    )


def _detached(problem: Stated) -> Stated:
    drawn, shared = tree_map_only(Tensor, Tensor.detach, (problem.drawn, problem.in_their_place))
    return replace(problem, drawn=drawn, in_their_place=shared)


def _functions(problem: Stated) -> dict[str, Stating]:
    return {"objective": problem.objective} | ({} if problem.subject_to is None else {"subject_to": problem.subject_to})


@torch.no_grad()
def examined(problem: Stated) -> Stated:
    """Try the functions, and return the problem with their numbers of columns."""
    fixed, count = _detached(problem), len(problem)
    # Two small selections, which differ from each other and from the batch in size, and in the order of their draws.
    sizes = [size for size in (3, 5, 7) if size != count][:2]
    draws = torch.arange(sizes[1], device=problem.like.device) * (count - 1) // (sizes[1] - 1)
    rows = torch.arange(sizes[0] - 1, -1, -1, device=draws.device)
    some = fixed.take(draws)
    # Well inside the sets, since a constraint that repeats one of their limits is nothing but rounding on it.
    x = torch.stack([some.random(number)[number] * (0.9 - number / 20) for number in range(len(some))])

    used, columns = set(), [0, 0]
    for place, (name, function) in enumerate(_functions(problem).items()):
        try:
            values = _called(name, function, some, x)
            again = _called(name, function, some.take(rows), x[rows])
        except Exception as error:
            _called(name, function, fixed, fixed.random(0))
            raise ValueError(
                f"{name} works on all {count} draws but not on a selection of them, so it closes over a tensor of "
                f"draws or over their number. {_PER_DRAW}"
            ) from error
        if not agree(values[rows], again):
            raise ValueError(
                f"{name} gives a draw another result in another selection of draws. It must not mix the draws, as a "
                f"mean over their axis does, nor close over a tensor of them, nor draw random numbers. {_PER_DRAW}"
            )
        columns[place] = values.shape[1]
        used |= _variables_used(name, function, some, x)
    if unused := [name for name in problem.variables if name not in used]:
        raise ValueError(
            f"the objective never uses {' or '.join(f'x[{name!r}]' for name in unused)}, and no constraint does: "
            "remove it from variables, or compute with it in torch and without detach"
        )
    return replace(problem, columns=(columns[0], columns[1]))


def _called(name: str, function: Stating, problem: Stated, x: Tensor) -> Tensor:
    """`(n, columns)`."""
    values, count = problem.called(function, problem.point(x)), len(problem)
    if not isinstance(values, Tensor):
        advice = ": join several with torch.cat or torch.stack" if isinstance(values, list | tuple) else ""
        raise TypeError(f"{name} must return a tensor, got {type(values).__name__}{advice}")
    if not values.is_floating_point():
        advice = "take its .real or .abs()" if values.is_complex() else "return how far it is off, not a comparison"
        raise TypeError(f"{name} must return real numbers, got {values.dtype}: {advice}")
    if values.ndim not in (1, 2) or len(values) != count or not values.numel():
        columns = "terms" if name == "objective" else "constraints"
        raise ValueError(
            f"{name} must return the shape (n,) or (n, {columns}) for n = {count} draws, got {tuple(values.shape)}: "
            "keep the first axis, and sum or flatten the others"
        )
    return values.reshape(count, -1)


def agree(expected: Tensor, found: Tensor) -> bool:
    """Whether two results `(n, columns)` of a function are the same but for rounding."""
    size = expected.nan_to_num(0, 0, 0).abs().amax(0)
    return (
        expected.shape == found.shape
        and not ((found - expected).abs() > torch.finfo(found.dtype).eps ** 0.5 * size).any()
    )


@torch.enable_grad()
def _variables_used(name: str, function: Stating, problem: Stated, x: Tensor) -> set[str]:
    point = tree_map_only(Tensor, lambda part: part.detach().requires_grad_(), problem.point(x))
    values, owners = problem.called(function, point), [(key, x) for key in point for x in tree_leaves(point[key])]
    if not values.requires_grad:
        raise ValueError(f"{name} does not depend on x: compute it from x in torch, without detach, item or numpy")
    gradients = torch.autograd.grad(values, [x for _, x in owners], torch.ones_like(values), allow_unused=True)
    return {key for (key, _), gradient in zip(owners, gradients, strict=True) if gradient is not None}
