"""Giving a solver a flat batch in slabs of finite draws in unit form, and taking its results back to physical units."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrelay.model.network import Network
from torchrelay.model.objectives import Objective
from torchrelay.model.problem import Problem, ScoredDesign, design_scales, unit_problem
from torchrelay.model.solution import Status
from torchrelay.solvers.base import Result, Solver, joined
from torchrelay.solvers.blocked import blocked_receivers
from torchrelay.solvers.naive import Naive
from torchrelay.utils.linalg import MOST_MATRICES
from torchrelay.utils.tensors import finite_draws

# A solver gets the batch in slabs of about this many matrix entries. That bounds the working memory. On a CPU the
# figure is for each thread.
_SLAB_ENTRIES = {"cpu": 2**21, "accelerator": 2**25}


@dataclass
class SlabSolver:
    """A method, and a count of the draws that it has met which call for a warning."""

    solver: Solver
    objective: Objective
    backward: str
    draws: int = 0
    invalid: int = 0
    blocked: int = 0

    def solve(self, network: Network, *weights_and_init: Tensor) -> Result:
        """Return the result in physical units, with every field set but perhaps `predicted_mse`."""
        self.draws, size = len(network), _slab_size(network)
        if self.draws <= size:
            return self._solve_slab(network, *weights_and_init)
        slabs = (slice(first, first + size) for first in range(0, self.draws, size))
        return joined([self._solve_slab(network[slab], *(x[slab] for x in weights_and_init)) for slab in slabs])

    def _solve_slab(self, network: Network, weights: Tensor, *init: Tensor) -> Result:
        valid = finite_draws(*(x for x in network.tensors() if x.is_complex()), *init)
        if invalid := len(valid) - int(valid.sum()):
            self.invalid += invalid
            # Selecting before any arithmetic keeps NaN out of the gradients of shared powers.
            return _with_invalid_draws(self._solve_slab(network[valid], *(x[valid] for x in (weights, *init))), valid)

        problem, scales = unit_problem(network, weights, self.objective, self.backward), design_scales(network)
        if init:
            problem = replace(problem, init=problem.feasible(init[0] / scales[0], init[1] / scales[1]))
        result = (self.solver if len(problem) else Naive()).design(problem)
        self.blocked += int(blocked_receivers(problem).any(1).sum())
        return _in_physical_units(problem, result, scales)


def _slab_size(network: Network) -> int:
    topology, relay = network.topology, network.H.shape[-2]
    side = topology.nodes * max(topology.tx_antennas + topology.rx_antennas)
    entries = 2 * side * (side + min(side, relay))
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
    if problem.backward == "envelope":
        # The scales alone would give the design a part of its gradient in the powers.
        B, F, W = B.detach(), F.detach(), W.detach()
    zeros, finite = torch.zeros(len(problem), dtype=torch.int64, device=B.device), finite_draws(design.mse)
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
