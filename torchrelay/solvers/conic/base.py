"""What the two conic solvers share: their options, the size limit, and the way in and out of a solve."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from numbers import Real
from typing import Any

import torch

from torchrelay import model
from torchrelay.checks import check_integer, check_nonnegative
from torchrelay.solvers.conic.engine import Engine
from torchrelay.solvers.conic.gate import gated
from torchrelay.solvers.interface import Problem, Result, Solver

MAX_COEFFICIENTS = 2_000_000


@dataclass(frozen=True, kw_only=True)
class ConicSolver(Solver):
    """The base of `Alternating` and `Simplified`, which document these options."""

    max_iterations: int = 100
    tolerance: float = 1e-3
    solver_args: Mapping[str, Any] | None = field(default=None, hash=False)
    threads: int = 1

    def __post_init__(self) -> None:
        check_integer("max_iterations", self.max_iterations, 0)
        check_nonnegative("tolerance", self.tolerance)
        check_integer("threads", self.threads, 1)
        given = {} if self.solver_args is None else self.solver_args
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise TypeError(f"solver_args must map names of SCS settings to their values, got {given!r}")
        for name, value in given.items():
            if not isinstance(value, Real | str | Enum):
                raise TypeError(f"solver_args[{name!r}] must be a number, a flag or a name, got {value!r}")
        if given:
            from torchrelay.solvers.conic.settings import check_settings

            check_settings(dict(given))
        object.__setattr__(self, "solver_args", dict(given) or None)

    def design(self, problem: Problem) -> Result:
        self._check_size(problem)
        reliable = torch.ones(len(problem), dtype=torch.bool, device=problem.H.device)
        problem = _in_double(gated(problem, reliable) if problem.needs_gradient else problem)
        # Dividing by the largest weight makes the tolerance independent of the weights' scale.
        scale = problem.weights.detach().amax(-1, keepdim=True)
        engine = Engine(self._form(), self.solver_args or {}, self.threads)
        result = self._design(replace(problem, weights=problem.weights / scale), engine)
        assert result.history is not None and result.gradient_reliable is not None
        reliable &= result.gradient_reliable
        W, mse = model.receive(problem.H, problem.G, result.B, result.F, problem.topology)
        return replace(result, W=W, mse=mse, history=result.history * scale, gradient_reliable=reliable)

    def _check_size(self, problem: Problem) -> None:
        size = self._coefficients(problem)
        if size > MAX_COEFFICIENTS:
            topology = problem.topology
            raise ValueError(
                f"{type(self).__name__} takes conic problems of at most {MAX_COEFFICIENTS:,} coefficients, got "
                f"{size:,} for {topology.nodes} senders, {sum(topology.streams)} streams and {problem.H.shape[-2]} "
                "relay antennas: use ProjectedGradient, which has no such limit"
            )

    def _coefficients(self, problem: Problem) -> int:
        """About how many entries the larger step's constraint matrix has."""
        topology = problem.topology
        outputs, inputs = relay_shape(problem)
        nodes, streams = topology.nodes, max(topology.streams)
        rows = 4 * nodes * (streams + 1)
        relay = rows * inputs * (outputs + inputs * topology.two_way)
        tx = max(topology.tx_antennas)
        return max(relay, (rows + 4 * tx) * nodes * tx * streams)

    def _form(self) -> str:
        return "socp"

    @abstractmethod
    def _design(self, problem: Problem, engine: Engine) -> Result:
        """Design a double-precision problem whose largest weight is 1."""


def relay_shape(problem: Problem) -> tuple[int, int]:
    """The size of `F` between the span of the uplinks and that of the downlinks."""
    relay, topology = problem.H.shape[-2], problem.topology
    return min(relay, sum(topology.rx_antennas)), min(relay, sum(topology.tx_antennas))


def _in_double(problem: Problem) -> Problem:
    H, G = problem.H.to(torch.complex128), problem.G.to(torch.complex128)
    problem = replace(problem, H=H, G=G, weights=problem.weights.double())
    if problem.init is None:
        return problem
    B, F = problem.init
    return replace(problem, init=problem.feasible(B.to(H.dtype), F.to(H.dtype)))
