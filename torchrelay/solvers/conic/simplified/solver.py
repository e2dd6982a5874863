"""The paper's simplified algorithm: design the precoders for the first hop, then the relay matrix once."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import side_by_side
from torchrelay.model.solution import Status
from torchrelay.solvers.base import Result
from torchrelay.solvers.conic.base import ConicSolver, relay_shape
from torchrelay.solvers.conic.cvx.runner import StepRunner
from torchrelay.solvers.conic.descent import Descent, descend, keep_better
from torchrelay.solvers.conic.simplified import first_hop
from torchrelay.solvers.conic.simplified.covariance_relay import transmit_filter
from torchrelay.solvers.conic.simplified.joint_relay import joint_relay
from torchrelay.solvers.starts import dominant_directions, informed_start
from torchrelay.utils.checks import check_choice, check_integer
from torchrelay.utils.tensors import energy


@dataclass(frozen=True)
class Simplified(ConicSolver):
    """Table 2 of the paper: design the precoders for the first hop alone, then the relay matrix `F = T D^H` once.

    `iterations` counts those of the source stage. A new design exists only after the relay step, so `history` holds
    the start's objective until the last iteration.

    Args:
        relay_step: `"covariance"` is the paper's SDP over `Q = T T^H`, which ignores interference on the second
            hop; what it promises is in `Solution.predicted_mse`. `"joint"` repairs it, for one relay solve.
        max_iterations: The most iterations of the source stage.
        tolerance: When the source stage has converged: None for a relative test, or an absolute fall of its
            objective, as in `Alternating`.
        solver_args: Settings for SCS, such as `{"eps": 1e-6}`.
        threads: How many draws SCS solves at once.

    >>> import torchrelay as tr
    >>> one = torch.ones(1, 1, 1)
    >>> sol = tr.solve(tr.Network(one, one, source_power=1, relay_power=2), Simplified(relay_step="covariance"))
    >>> sol.mse, sol.predicted_mse
    (tensor([0.6667]), tensor([0.8333]))
    """

    relay_step: str = "joint"

    def __post_init__(self) -> None:
        check_choice("relay_step", self.relay_step, ("joint", "covariance"))
        check_integer("max_iterations", self.max_iterations, 1)
        super().__post_init__()

    def _size(self, problem: Problem) -> int:
        outputs, _ = relay_shape(problem)
        covariance = 3 * outputs**4 * sum(rx**2 for rx in problem.topology.rx_antennas)
        return max(super()._size(problem), covariance if self.relay_step == "covariance" else 0)

    def _design(self, problem: Problem, runner: StepRunner) -> Result:
        start_B, start_F = problem.init or informed_start(problem)
        with torch.no_grad():
            before = problem.value(problem.mse(start_B, start_F))
        predicted = None
        if self.relay_step == "joint":
            stage = self._source_stage(problem, runner, start_B)
            (B,) = stage.design
            B, F, solved = joint_relay(runner, problem, *problem.feasible(B, start_F))
        else:
            printed = first_hop.without_cancellation(problem)
            stage = self._source_stage(printed, runner, start_B if problem.init else _even_precoders(problem))
            (B,) = stage.design
            D, first = first_hop.filters(printed, B)
            T, second, solved = transmit_filter(runner, problem)
            B, F = problem.feasible(B, T @ side_by_side(D).mH)
            predicted = first + second

        with torch.no_grad():
            after = problem.value(problem.mse(B, F))
        # The printed algorithm is reported as it is, even where it ends above its start.
        bar = before if self.relay_step == "joint" else torch.full_like(before, torch.inf)
        B, F = keep_better(start_B, B, bar, after), keep_better(start_F, F, bar, after)
        finished = torch.arange(stage.history.shape[1], device=B.device) >= stage.iterations.unsqueeze(1)
        history = torch.where(finished & (after <= bar).unsqueeze(1), after.unsqueeze(1), before.unsqueeze(1))
        solved = solved & after.isfinite()
        status = torch.where(solved, stage.status, int(Status.FAILED))
        reliable = solved & stage.accurate
        return Result(B, F, status, stage.iterations, history, reliable, predicted)

    def _source_stage(self, problem: Problem, runner: StepRunner, B: Tensor) -> Descent:
        advance = partial(first_hop.iterate, runner)
        return descend(problem, (B,), first_hop.errors, advance, self.max_iterations, self.tolerance)


def _even_precoders(problem: Problem) -> Tensor:
    """Full power, split evenly over each uplink's dominant directions."""
    B = dominant_directions(problem.H, problem.topology.precoder_mask(problem.H.device))
    return B / energy(B).sqrt()[..., None, None]
