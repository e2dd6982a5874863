"""`solve`: from a network in physical units to a solver's `Problem`, and from its `Result` back."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.design import ScoredDesign, checked_design
from torchrelay.model.limits import make_feasible
from torchrelay.model.network import Network, check_network, per_node
from torchrelay.model.objectives import Objective, as_objective
from torchrelay.model.problem import Problem
from torchrelay.model.solution import Solution
from torchrelay.model.status import Status
from torchrelay.model.unit_form import design_scales, unit_channels
from torchrelay.solvers.base import Result, Solver, joined
from torchrelay.solvers.blocked import LEAST_REACH, blocked_receivers
from torchrelay.solvers.gradient.solver import ProjectedGradient
from torchrelay.solvers.gradient_filter import GradientFilter
from torchrelay.solvers.naive import Naive
from torchrelay.utils.batches import broadcast_batches, finite_draws, flatten_batch
from torchrelay.utils.checks import check_choice
from torchrelay.utils.tensors import as_real

# A solver gets the batch in slabs of about this many matrix entries. That bounds the working memory. On a CPU the
# figure is for each thread.
_SLAB_ENTRIES = {"cpu": 2**21, "accelerator": 2**25}


def solve(
    network: Network,
    solver: Solver | None = None,
    *,
    objective: str = "max",
    weights: Any = None,
    init: Solution | tuple[Any, Any] | None = None,
    backward: str | None = None,
) -> Solution:
    """Design the precoders, the relay matrix and the receivers of every draw in `network`.

    Minimizes `max_k w_k E_k` or `sum_k w_k E_k` under the power limits. The problem is not convex, so the result
    is a local optimum.

    Args:
        network: The batch of networks.
        solver: The method; `ProjectedGradient()` by default.
        objective: `"max"` or `"sum"`.
        weights: `w`, broadcasting to `(..., J)`; 1 by default. When users differ in streams, `1 / streams` makes
            the objective the worst NMSE.
        init: An earlier `Solution` or a pair `(B, F)` to start from. It is scaled into the power limits first.
        backward: `"implicit"` or `"unroll"`; None takes the solver's default.

    >>> import torchrelay as tr
    >>> H, G = tr.rayleigh(4, pairs=2, source_antennas=2, relay_antennas=4, destination_antennas=2, seed=0)
    >>> solve(tr.Network(H, G, source_power=10, relay_power=100)).worst_nmse.shape
    torch.Size([4])
    """
    check_network(network)
    solver, objective, backward = checked_method(solver, objective, backward)
    for limit in network.limits:
        if limit.name not in solver.limits:
            raise ValueError(f"{type(solver).__name__} cannot keep the network's {limit.name}: use another solver")
    inputs = {"weights": (_weights(network, weights), 1)}
    if init is not None:
        B, F = _init(network, init)
        inputs |= {"init B": (B, 3), "init F": (F, 2)}
    batch = broadcast_batches(
        {"network": network.batch_shape} | {name: x.shape[: x.ndim - own] for name, (x, own) in inputs.items()}
    )

    gradients = GradientFilter()
    flat, flat_inputs = gradients.guard(network.flattened(batch), [flatten_batch(*x, batch) for x in inputs.values()])
    size = _slab_size(flat)
    slabs: list[Result] = []
    blocked = 0
    for first in range(0, max(batch.numel(), 1), size):
        draws = slice(first, first + size)
        slab, given = (flat, flat_inputs) if size >= batch.numel() else (flat[draws], [x[draws] for x in flat_inputs])
        result, count = _solve_slab(solver, objective, backward, slab, *given)
        slabs.append(result)
        blocked += count
    parts = joined(slabs).fields()
    valid = parts["status"] != Status.INVALID_INPUT
    gradients.watch([x for name, x in parts.items() if name != "history"], parts["gradient_reliable"], valid)
    parts["nmse"] = parts["mse"] / parts["mse"].new_tensor(network.topology.streams)
    parts["worst_nmse"] = parts["nmse"].amax(-1)

    invalid = int((~valid).sum())
    if invalid:
        warnings.warn(
            f"{invalid} of {batch.numel()} draws hold NaN or infinity: their status is INVALID_INPUT and their MSE NaN",
            RuntimeWarning,
            stacklevel=2,
        )
    if blocked:
        warnings.warn(
            f"{blocked} of {batch.numel()} draws have a blocked user, whose link is so weak that no design lowers its "
            f"NMSE below {1 - LEAST_REACH}. The optimizers serve the other users; its NMSE stays in the results",
            RuntimeWarning,
            stacklevel=2,
        )
    return Solution(**{name: x.reshape(batch + x.shape[1:]) for name, x in parts.items()})


def checked_method(solver: Any, objective: Any, backward: Any) -> tuple[Solver, Objective, str]:
    """Return the solver, the objective and the backward mode, once it is certain that they go together."""
    solver = ProjectedGradient() if solver is None else solver
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance of torchrelay.Solver such as ProjectedGradient(), got {solver!r}")
    objective = as_objective(objective)
    check_choice(f"objective for {type(solver).__name__}", objective, solver.objectives)
    backward = solver.backward_modes[0] if backward is None else backward
    check_choice(f"backward for {type(solver).__name__}", backward, solver.backward_modes)
    return solver, objective, backward


def _weights(network: Network, weights: Any) -> Tensor:
    if weights is None:
        return network.source_power.new_ones(network.topology.nodes)
    values = as_real("weights", weights, network.H, zero_allowed=True)
    values = per_node("weights", values, network.topology)
    if not (values > 0).any(-1).all():
        raise ValueError("weights must have a positive entry in every draw, got all 0")
    return values


def _init(network: Network, init: Any) -> list[Tensor]:
    if isinstance(init, Solution):
        init = init.B, init.F
    if not isinstance(init, tuple | list) or len(init) != 2:
        raise TypeError(f"init must be a Solution or a pair (B, F), got {type(init).__name__}")
    try:
        return checked_design(network, B=init[0], F=init[1])
    except ValueError as error:
        raise ValueError(f"init: {error}") from None


def _slab_size(network: Network) -> int:
    topology, relay = network.topology, network.H.shape[-2]
    side = topology.nodes * max(topology.tx_antennas + topology.rx_antennas)
    entries = _SLAB_ENTRIES["cpu"] * torch.get_num_threads() if network.H.is_cpu else _SLAB_ENTRIES["accelerator"]
    return max(1, entries // (2 * side * (side + min(side, relay))))


def _solve_slab(
    solver: Solver, objective: Objective, backward: str, network: Network, weights: Tensor, *init: Tensor
) -> tuple[Result, int]:
    """Return the result in physical units, with every field set but perhaps `predicted_mse`, and the number of draws
    that have a blocked user."""
    valid = finite_draws(network.H, network.G, *init)
    if not valid.all():
        # Selecting before any arithmetic keeps NaN out of the gradients of shared powers.
        rest, blocked = _solve_slab(solver, objective, backward, network[valid], *(x[valid] for x in (weights, *init)))
        return _with_invalid_draws(rest, valid), blocked

    H, G = unit_channels(network)
    scales = design_scales(network)
    start = make_feasible(network.limits, H, init[0] / scales[0], init[1] / scales[1]) if init else None
    problem = Problem(H, G, weights, network.topology, objective, start, backward, network.limits)
    result = (solver if len(problem) else Naive()).design(problem)
    return _in_physical_units(problem, result, scales), int(blocked_receivers(problem).any(1).sum())


def _in_physical_units(problem: Problem, result: Result, scales: tuple[Tensor, Tensor, Tensor]) -> Result:
    if result.W is None or result.mse is None:
        design = problem.scored(result.B, result.F)
    else:
        design = ScoredDesign(result.B, result.F, result.W, result.mse)
    dtype, real = problem.H.dtype, problem.weights.dtype
    B, F, W = (x.to(dtype) * scale for x, scale in zip(design, scales, strict=False))
    zeros, finite = torch.zeros(len(problem), dtype=torch.int64, device=B.device), finite_draws(design.mse)
    history = problem.value(design.mse).unsqueeze(-1) if result.history is None else result.history
    return Result(
        B,
        F,
        status=torch.where(finite, zeros if result.status is None else result.status, int(Status.FAILED)),
        iterations=zeros if result.iterations is None else result.iterations,
        history=history.detach().to(real),
        gradient_reliable=finite if result.gradient_reliable is None else finite & result.gradient_reliable,
        predicted_mse=None if result.predicted_mse is None else result.predicted_mse.to(real),
        W=W,
        mse=design.mse.to(real),
    )


def _with_invalid_draws(result: Result, valid: Tensor) -> Result:
    fills = {"B": 0, "F": 0, "W": 0, "status": int(Status.INVALID_INPUT), "iterations": 0, "gradient_reliable": False}
    return Result(
        **{
            name: x.new_full((len(valid), *x.shape[1:]), fills.get(name, torch.nan)).index_put((valid,), x)
            for name, x in result.fields().items()
        }
    )
