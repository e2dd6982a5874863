"""What `Alternating` and `Simplified` share: their options, their size limit and their outer loop."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from enum import Enum
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.model.objectives import KnownObjectives
from torchrelay.model.problem import Problem
from torchrelay.model.solution import Status
from torchrelay.model.spans import downlink_span, uplink_span
from torchrelay.solvers.base import Result, Solver, built_in, joined, serving_the_rest
from torchrelay.solvers.conic.cones import ConeForm
from torchrelay.solvers.conic.dual import DualForm
from torchrelay.solvers.conic.least_squares import Form, Step
from torchrelay.solvers.conic.steps import relay_shape
from torchrelay.utils.checks import check_integer, check_nonnegative
from torchrelay.utils.tensors import for_draws

_MAX_SENDERS = 32
_MAX_SIZE = 50_000_000
# Draws are designed in groups of about this total size, which bounds the working memory.
_GROUP_SIZE = 2**26
# No draw counts for less in the dual form, so a CPU takes at most 1,024 at once. More would gain no speed.
_LEAST_DUAL_SIZE = 2**16
# On an accelerator a group is this many times as large, since each operation has a high fixed cost.
_ACCELERATOR_GROUPS = 16
# Objectives this close are equal within the accuracy of a step.
_TIE = 1e-9
# The default stop. At ordinary SNR it ends about where the paper's absolute 1e-3 does.
_RELATIVE_FALL = 1e-3
_ROUNDING = 1e-14

# What an iteration changes: `(B, F)`, or `(B,)` for the first hop alone.
Matrices = tuple[Tensor, ...]


@dataclass(frozen=True, kw_only=True)
class ConicSolver(Solver):
    """The base of `Alternating` and `Simplified`, which document these options."""

    form: str = "socp"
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
        if self.form == "dual" and (given or self.threads != 1):
            name = "solver_args" if given else "threads"
            raise ValueError(f"{name} is for SCS, which form='dual' does not use, got {getattr(self, name)!r}")
        if given:
            from torchrelay.solvers.conic.scs_solver import check_settings

            check_settings(dict(given))
        object.__setattr__(self, "solver_args", dict(given) or None)

    @built_in
    def design(self, problem: Problem) -> Result:
        if self.form == "dual":
            # Most of its time goes to small operations, and inference mode makes each cheaper.
            with nullcontext() if problem.needs_gradient else torch.inference_mode():
                result = serving_the_rest(problem.in_double(), self._in_groups)
            return Result(**{name: x.clone() for name, x in result.fields().items()}).on(problem.H.device)
        # SCS runs on the host, so all between its steps stays there too.
        with torch.device("cpu"):
            return serving_the_rest(problem.map_tensors(Tensor.cpu).in_double(), self._in_groups).on(problem.H.device)

    def _in_groups(self, problem: Problem) -> Result:
        form = DualForm() if self.form == "dual" else ConeForm(self.form, self.solver_args or {}, self.threads)
        size = max(1, _GROUP_SIZE // self.checked_size(problem))
        # Dividing by the largest weight makes the tolerance independent of the weights' scale.
        scale = problem.weights.detach().amax(-1, keepdim=True)
        problem = replace(problem, weights=problem.weights / scale)
        result = joined([self._design(problem[i : i + size], form) for i in range(0, len(problem), size)])
        assert result.history is not None and result.gradient_reliable is not None
        differentiable = uplink_span(problem).differentiable & downlink_span(problem).differentiable
        return replace(
            result,
            **problem.scored(result.B, result.F)._asdict(),
            history=result.history * scale,
            gradient_reliable=result.gradient_reliable & differentiable,
        )

    def checked_size(self, problem: Problem) -> int:
        """Refuse a problem past the limits of the cone forms, or return a measure of one draw's working memory."""
        if self.form == "dual":
            return max(_dual_size(problem), _LEAST_DUAL_SIZE) // (1 if problem.H.is_cpu else _ACCELERATOR_GROUPS)
        size, topology = self._size(problem), problem.topology
        if size > _MAX_SIZE or topology.nodes > _MAX_SENDERS:
            raise ValueError(
                f"{type(self).__name__} takes at most {_MAX_SENDERS} senders and conic steps of size {_MAX_SIZE:.0e} "
                f"(variables times parameters), got {topology.nodes} senders and size {size:.1e}, from "
                f"{sum(topology.streams)} streams and {problem.H.shape[-2]} relay antennas: use ProjectedGradient, "
                "or form='dual'"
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

    @abstractmethod
    def _design(self, problem: Problem, form: Form) -> Result:
        """Design a double-precision problem whose weights are at most 1."""


def _dual_size(problem: Problem) -> int:
    """The bytes of the quadratics of the larger step, for one draw. The dual form needs some times as many."""
    topology, (outputs, inputs) = problem.topology, relay_shape(problem)
    nodes, streams, antennas = topology.nodes, max(topology.streams), max(topology.tx_antennas)
    cancelled = nodes * streams**2 * topology.two_way
    relay = (nodes + 1) * outputs * (outputs + inputs) + cancelled * (outputs * inputs + cancelled)
    source = nodes * (2 * nodes + 1) * (antennas * (antennas + streams) + nodes)
    return 16 * max(relay, source, problem.H.shape[-2] ** 2)


class Descent(NamedTuple):
    """The result of the outer loop. `accurate` tells whether all of a draw's steps were solved to tolerance."""

    design: Matrices
    status: Tensor
    iterations: Tensor
    history: Tensor
    accurate: Tensor


def descend(
    problem: Problem,
    design: Matrices,
    filters: Callable[..., tuple[Tensor, Tensor]],
    advance: Callable[..., tuple[Matrices, Sequence[Step]]],
    max_iterations: int,
    tolerance: float | None,
) -> Descent:
    """Alternate between the MMSE filters and the convex steps until the objective stops falling.

    Each draw stops on its own, and none gets worse. One that stops after an inaccurate step has not shown that it
    converged, and counts as failed.

    Args:
        problem: The draws.
        design: The start.
        filters: From `(problem, *design)` to the MMSE filters and their errors.
        advance: From `(problem, filters, *design, *last steps)` to a new design and the steps that led there.
        max_iterations: The most iterations of any draw.
        tolerance: The absolute fall at which a draw stops; with None, `_negligible_fall` decides.
    """
    active = torch.arange(len(problem), device=problem.H.device)
    status, iterations = torch.full_like(active, Status.MAX_ITERATIONS), torch.zeros_like(active)
    accurate = torch.ones_like(active, dtype=torch.bool)
    W, mse = filters(problem, *design)
    history = [problem.value(mse).detach()]
    steps: Sequence[Step] = []
    while len(active) and len(history) <= max_iterations:
        part, old, before = problem[active], tuple(x[active] for x in design), history[-1][active]
        new, steps = advance(part, W, *old, *steps)
        W, mse = filters(part, *new)
        with torch.no_grad():
            after = part.value(mse)
            negligible = _negligible_fall(part, mse) if tolerance is None else tolerance
        kept = (keep_better(x, y, before, after) for x, y in zip(old, new, strict=True))
        design = tuple(whole.index_put((active,), x) for whole, x in zip(design, kept, strict=True))
        history.append(history[-1].index_put((active,), before.fmin(after)))

        solved = torch.stack([after.isfinite(), *(step.accurate for step in steps)]).all(0)
        moving = before - after > negligible
        accurate[active] &= solved
        iterations[active] += 1
        stop = torch.where(solved, int(Status.CONVERGED), int(Status.FAILED))
        status[active] = stop.masked_fill(moving, Status.MAX_ITERATIONS)
        left = moving.nonzero()[:, 0]
        active, W, steps = active[left], W[left], [step.select(left) for step in steps]
    return Descent(design, status, iterations, torch.stack(history, -1), accurate)


def _negligible_fall(problem: Problem, mse: Tensor) -> Tensor:
    """`(n,)`: a small share of how far the errors of the largest term lie from the nearer end of their range.

    An MSE runs from 0 to the stream count. So this follows the error at high SNR and the gain at low SNR, and a
    receiver that gets nothing adds nothing.
    """
    objective, topology = problem.objective, problem.topology
    distances = mse.minimum(mse.new_tensor(topology.streams) - mse)
    value, largest = objective.terms(problem.weights * mse, topology).max(1, keepdim=True)
    scale = objective.terms(problem.weights * distances, topology).gather(1, largest)
    return (_RELATIVE_FALL * scale).maximum(_ROUNDING * value).squeeze(1)


def keep_better(old: Tensor, new: Tensor, before: Tensor, after: Tensor, *, exact: bool = False) -> Tensor:
    """Take `new` for the draws whose objective did not rise, and `old` for the rest, those with NaN included.

    Where rounding alone makes `new` worse, any change of the data would make it win, so it keeps its gradient.
    That covers the tolerance of a step too, unless `new` is `exact`.
    """
    before, after = for_draws(before, old), for_draws(after, old)
    if new.requires_grad:
        tie = _ROUNDING if exact else _TIE
        old = torch.where(after <= before * (1 + tie), old.detach() + (new - new.detach()), old)
    return torch.where(after <= before, new, old)
