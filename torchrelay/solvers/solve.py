"""`solve`: from a network in physical units to a solver's `Problem`, and from its `Result` back.

The solver gets a flat batch in slabs of finite draws in unit form.
"""

import cmath
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.limits import excess
from torchrelay.model.network import Network, check_network
from torchrelay.model.objectives import Objective, as_objective
from torchrelay.model.problem import (
    LEAST_REACH,
    Problem,
    ScoredDesign,
    checked_design,
    checked_weights,
    design_scales,
    unit_problem,
)
from torchrelay.model.solution import Solution, Status
from torchrelay.optim.autograd import GradientFilter, as_one_operation
from torchrelay.optim.optimize import MOST_UNROLLED, unrolls
from torchrelay.solvers.base import Result, Solver, is_built_in, joined
from torchrelay.solvers.gradient.solver import ProjectedGradient
from torchrelay.solvers.naive import Naive
from torchrelay.utils.checks import check_choice
from torchrelay.utils.devices import exact_products
from torchrelay.utils.linalg import MOST_MATRICES
from torchrelay.utils.tensors import broadcast_batches, finite_draws, flatten_batch
from torchrelay.utils.transforms import has_gradient, is_transformed, uncompiled
from torchrelay.utils.warnings import DesignWarning, GradientWarning, InvalidDrawWarning, warn

# A solver gets the batch in slabs of about this many matrix entries. That bounds the working memory. On a CPU the
# figure is for each thread.
_SLAB_ENTRIES = {"cpu": 2**21, "accelerator": 2**25}
_MOST_EXCESS = 1e-3  # as a share of a limit
_MOST_AMPLIFICATION = 1e4
_IF_NOT_UNIQUE = (
    "apply canonical to the solution first, and if that does not help, use objective='sum' or a loss on the optimal "
    "value"
)


@uncompiled
def solve(
    network: Network,
    solver: Solver | None = None,
    *,
    objective: str | Callable[[Tensor], Tensor] = "max",
    weights: Any = None,
    init: Solution | tuple[Any, Any] | None = None,
    backward: str | None = None,
) -> Solution:
    """Design the precoders, the relay matrix and the receivers of every draw in `network`.

    By default it minimizes `max_k w_k E_k` under the power limits. The problem is not convex, so the result is a local
    optimum.

    Args:
        network: The batch of networks.
        solver: The method; `ProjectedGradient()` by default.
        objective: `"max"` or `"sum"` of the weighted MSEs; `"sum_rate"` or `"min_rate"`, which maximize the sum or the
            least of the weighted rates; or a function from the error covariances `(n, J, streams, streams)` of any n
            draws to `(n, terms)`, whose largest term is minimized.
        weights: `w`, broadcasting to `(..., J)`; 1 by default. When users differ in streams, `1 / streams` makes
            the objective the worst NMSE.
        init: An earlier `Solution` or a pair `(B, F)` to start from. It is scaled into the power limits first.
        backward: `"implicit"`, `"envelope"` or `"unroll"`; None takes the solver's default.

    >>> import torchrelay as tr
    >>> H, G = tr.rayleigh(4, pairs=2, source_antennas=2, relay_antennas=4, destination_antennas=2, seed=0)
    >>> solve(tr.Network(H, G, source_power=10, relay_power=100)).worst_nmse.shape
    torch.Size([4])
    """
    check_network(network)
    solver, objective, backward = checked_method(solver, objective, backward)
    built_in = is_built_in(solver)
    for name in network.options:
        if name not in solver.honours:
            advice = (
                "use ProjectedGradient"
                if built_in
                else (f"if its design takes that into account, declare `honours = {network.options}` in its class")
            )
            raise ValueError(f"{type(solver).__name__} cannot honour the network's {name}: {advice}")
    inputs = {"weights": (checked_weights(network, weights, objective), 1)}
    if init is not None:
        B, F = _init(network, init)
        if torch.is_grad_enabled() and (has_gradient(B) or has_gradient(F)):
            warn_of_init(solver, backward)
        inputs |= {"init B": (B, 3), "init F": (F, network.topology.relay_axes)}
    batch = broadcast_batches(
        {"network": network.batch_shape} | {name: x.shape[: x.ndim - own] for name, (x, own) in inputs.items()}
    )

    method, flat = _SlabSolver(solver, objective, backward, built_in), network.flattened(batch)
    tensors = [*flat.tensors(), *(flatten_batch(*x, batch) for x in inputs.values())]
    run = partial(_solve_flat, method, flat)
    with exact_products(network.H.device):
        # A user's solver may hold parameters of its own, which a sealed graph would cut off.
        sealed = built_in or any(map(is_transformed, tensors))
        parts = as_one_operation(run, tensors) if sealed else run(*tensors)
    _warn(method)
    return Solution(**{name: x if len(batch) == 1 else x.reshape(batch + x.shape[1:]) for name, x in parts.items()})


@dataclass
class _SlabSolver:
    """A method, and a count of the draws that it has met which call for a warning."""

    solver: Solver
    objective: Objective
    backward: str
    built_in: bool
    draws: int = 0
    invalid: int = 0
    blocked: int = 0
    infeasible: int = 0

    def solve(self, network: Network, *weights_and_init: Tensor) -> Result:
        """Return the result in physical units, with every field set but perhaps `predicted_mse`."""
        self.draws, size = len(network), _slab_size(network)
        if self.draws <= size:
            return self._solve_slab(network, *weights_and_init)
        slabs = (slice(first, first + size) for first in range(0, self.draws, size))
        return joined([self._solve_slab(network[slab], *(x[slab] for x in weights_and_init)) for slab in slabs])

    def _solve_slab(self, network: Network, weights: Tensor, *init: Tensor) -> Result:
        matrices = [x.detach() for x in (*network.tensors(), *init) if x.is_complex()]
        # One sum clears most batches.
        if not cmath.isfinite(sum(map(Tensor.sum, matrices))) and not (valid := finite_draws(*matrices)).all():
            self.invalid += int((~valid).sum())
            # Selecting before any arithmetic keeps NaN out of the gradients of shared powers.
            return _with_invalid_draws(self._solve_slab(network[valid], *(x[valid] for x in (weights, *init))), valid)

        problem, scales = unit_problem(network, weights, self.objective, self.backward), design_scales(network)
        if init:
            problem = replace(problem, init=problem.feasible(init[0] / scales[0], init[1] / scales[1]))
        result = (self.solver if len(problem) else Naive()).design(problem)
        self.blocked += problem.blocked_draws
        physical = _in_physical_units(problem, result, scales)
        if self.built_in or not len(problem):
            return physical
        with torch.no_grad():
            past = excess(problem.H, result.B.to(problem.H), result.F.to(problem.H), problem.topology, problem.extras)
        self.infeasible += int((past > _MOST_EXCESS).sum())
        assert physical.status is not None
        return replace(physical, status=physical.status.masked_fill(past > _MOST_EXCESS, int(Status.FAILED)))


def _solve_flat(method: _SlabSolver, like: Network, *tensors: Tensor) -> dict[str, Tensor]:
    """From the tensors of a network `like` this one, the weights and any start, to the fields of a `Solution`."""
    gradients, (names, sizes) = GradientFilter(_IF_NOT_UNIQUE, _MOST_AMPLIFICATION), like.parts()
    guarded = gradients.guard(tensors)
    network = like.assembled(dict(zip(names, guarded, strict=False)), sizes)
    with gradients.listening():
        parts = method.solve(network, *guarded[len(names) :]).fields()
    valid = parts["status"] != Status.INVALID_INPUT
    gradients.watch([x for name, x in parts.items() if name != "history"], parts["gradient_reliable"], valid)
    parts["nmse"] = parts["mse"] / network.topology.stream_counts(valid.device)
    parts["worst_nmse"] = parts["nmse"].amax(-1)
    return parts


def _warn(method: _SlabSolver) -> None:
    invalid = "hold NaN or infinity: their status is INVALID_INPUT and their MSE NaN"
    blocked = (
        f"have a blocked user, whose link is so weak that no design lowers its NMSE below {1 - LEAST_REACH}. "
        "The optimizers serve the other users; its NMSE stays in the results"
    )
    infeasible = (
        f"got a design from {type(method.solver).__name__} that is past its limits, so their status is FAILED: "
        "end its design with problem.feasible(B, F)"
    )
    for count, kind, message in (
        (method.invalid, InvalidDrawWarning, invalid),
        (method.blocked, DesignWarning, blocked),
        (method.infeasible, DesignWarning, infeasible),
    ):
        if count:
            warn(kind(f"{count} of {method.draws} draws {message}"))


def warn_of_init(solver: Solver, backward: str) -> None:
    if isinstance(solver, Naive) or (
        isinstance(solver, ProjectedGradient) and not unrolls(backward, solver.max_iterations)
    ):
        message = (
            "init requires a gradient and gets none, since the design does not depend on it: pass backward='unroll' "
            f"with ProjectedGradient(max_iterations=20), or any number up to {MOST_UNROLLED}; or else detach init"
        )
        warn(GradientWarning(message))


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


def init_matrices(init: Any) -> tuple[Any, Any]:
    if isinstance(init, Solution):
        return init.B, init.F
    if not isinstance(init, tuple | list) or len(init) != 2:
        raise TypeError(f"init must be a Solution or a pair (B, F), got {type(init).__name__}")
    return init[0], init[1]


def _init(network: Network, init: Any) -> list[Tensor]:
    B, F = init_matrices(init)
    try:
        return checked_design(network, B=B, F=F)
    except ValueError as error:
        raise ValueError(f"init: {error}") from None


def _slab_size(network: Network) -> int:
    topology, relay = network.topology, network.H.shape[-2]
    side = topology.nodes * max(topology.tx_antennas + topology.rx_antennas)
    entries = 2 * side * (side + relay)
    if network.H.is_cpu:
        return max(1, _SLAB_ENTRIES["cpu"] * torch.get_num_threads() // entries)
    return max(1, min(_SLAB_ENTRIES["accelerator"] // entries, MOST_MATRICES // topology.nodes))


def _in_physical_units(problem: Problem, result: Result, scales: tuple[Tensor, Tensor, Tensor]) -> Result:
    if result.W is None or result.mse is None:
        design = problem.scored(result.B, result.F)
    else:
        design = ScoredDesign(result.B, result.F, result.W, result.mse)
    dtype, real = problem.H.dtype, problem.weights.dtype
    B, F, W = (x.to(dtype) * scale for x, scale in zip(design, scales, strict=False))
    if problem.backward == "envelope" and not design.B.requires_grad:
        # The scales alone would give the design a part of its gradient in the powers.
        B, F, W = B.detach(), F.detach(), W.detach()
    finite = design.mse.sum(1).isfinite()
    zeros = torch.zeros_like(finite, dtype=torch.int64)
    history = problem.score(design).unsqueeze(-1) if result.history is None else result.history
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
