"""What the two conic solvers share: their options, their size limit, and solving a batch in groups."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.objectives import KnownObjectives
from torchrelay.model.problem import Problem
from torchrelay.model.spans import downlink_span, uplink_span
from torchrelay.solvers.base import Result, Solver, joined
from torchrelay.solvers.blocked import serving_the_rest
from torchrelay.solvers.conic.cvx.runner import StepRunner
from torchrelay.utils.checks import check_integer, check_nonnegative

MAX_SENDERS = 32
MAX_SIZE = 50_000_000
# Draws are designed in groups of about this total size, which bounds the working memory.
_GROUP_SIZE = 2**26


@dataclass(frozen=True, kw_only=True)
class ConicSolver(Solver):
    """The base of `Alternating` and `Simplified`, which document these options."""

    max_iterations: int = 100
    tolerance: float | None = None
    solver_args: Mapping[str, Any] | None = field(default=None, hash=False)
    threads: int = 1

    objectives = KnownObjectives(mse_only=True)
    revision = 2

    def __post_init__(self) -> None:
        check_integer("max_iterations", self.max_iterations, 0)
        if self.tolerance is not None:
            check_nonnegative("tolerance", self.tolerance)
        check_integer("threads", self.threads, 1)
        given = {} if self.solver_args is None else self.solver_args
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise TypeError(f"solver_args must map names of SCS settings to their values, got {given!r}")
        for name, value in given.items():
            if not isinstance(value, Real | str | Enum):
                raise TypeError(f"solver_args[{name!r}] must be a number, a flag or a name, got {value!r}")
        if given:
            from torchrelay.solvers.conic.cvx.scs_settings import check_settings

            check_settings(dict(given))
        object.__setattr__(self, "solver_args", dict(given) or None)

    def design(self, problem: Problem) -> Result:
        # The convex steps are solved on the host, so all between them stays there too.
        with torch.device("cpu"):
            return serving_the_rest(problem.map_tensors(Tensor.cpu).in_double(), self._in_groups).on(problem.H.device)

    def _in_groups(self, problem: Problem) -> Result:
        size = max(1, _GROUP_SIZE // self.checked_size(problem))
        runner = StepRunner(self._form(), self.solver_args or {}, self.threads)
        # Dividing by the largest weight makes the tolerance independent of the weights' scale.
        scale = problem.weights.detach().amax(-1, keepdim=True)
        problem = replace(problem, weights=problem.weights / scale)
        result = joined([self._design(problem[i : i + size], runner) for i in range(0, len(problem), size)])
        assert result.history is not None and result.gradient_reliable is not None
        differentiable = uplink_span(problem).differentiable & downlink_span(problem).differentiable
        return replace(
            result,
            **problem.scored(result.B, result.F)._asdict(),
            history=result.history * scale,
            gradient_reliable=result.gradient_reliable & differentiable,
        )

    def checked_size(self, problem: Problem) -> int:
        """Refuse a problem past the limits, or return its size."""
        size, topology = self._size(problem), problem.topology
        if size > MAX_SIZE or topology.nodes > MAX_SENDERS:
            raise ValueError(
                f"{type(self).__name__} takes at most {MAX_SENDERS} senders and conic steps of size {MAX_SIZE:.0e} "
                f"(variables times parameters), got {topology.nodes} senders and size {size:.1e}, from "
                f"{sum(topology.streams)} streams and {problem.H.shape[-2]} relay antennas: use ProjectedGradient"
            )
        return size

    def _size(self, problem: Problem) -> int:
        """About the variables times the parameters of the largest step. CVXPY's memory grows with this product."""
        topology = problem.topology
        nodes, streams, antennas = topology.nodes, sum(topology.streams), sum(topology.tx_antennas)
        outputs, inputs = relay_shape(problem)
        X, products = 2 * outputs * inputs, 2 * streams * inputs * topology.two_way
        relay = (X + products) * ((nodes + 1) * X + 4 * streams * outputs + 2 * nodes * inputs**2 * topology.two_way)
        B = 2 * sum(tx * count for tx, count in zip(topology.tx_antennas, topology.streams, strict=True))
        return max(relay, B * ((2 * nodes + 1) * B + 4 * (streams + max(topology.tx_antennas)) * antennas))

    def _form(self) -> str:
        return "socp"

    @abstractmethod
    def _design(self, problem: Problem, runner: StepRunner) -> Result:
        """Design a double-precision problem whose weights are at most 1."""


def relay_shape(problem: Problem) -> tuple[int, int]:
    """The size of `F` between the span of the uplinks and that of the downlinks."""
    relay, topology = problem.H.shape[-2], problem.topology
    return min(relay, sum(topology.rx_antennas)), min(relay, sum(topology.tx_antennas))
