"""`ProjectedGradient`: its options, and the way from a problem to a `Result`."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrelay.model.network import OPTIONAL
from torchrelay.model.objectives import KnownObjectives
from torchrelay.model.problem import Problem
from torchrelay.model.solution import Status
from torchrelay.solvers.base import Result, Solver, in_groups, joined
from torchrelay.solvers.blocked import serving_the_rest
from torchrelay.solvers.gradient.backward.modes import MODES, designed
from torchrelay.solvers.gradient.backward.unroll import is_unrolled
from torchrelay.solvers.gradient.effort import EFFORTS, Effort, Efforts, effort_levels, general_efforts
from torchrelay.solvers.gradient.general.design import general_design
from torchrelay.solvers.gradient.general.proxy import proxy_problem
from torchrelay.solvers.gradient.kernel import Kernel
from torchrelay.solvers.gradient.kernel_choice import KERNELS, chosen_kernel
from torchrelay.solvers.gradient.lbfgs.state import Settings
from torchrelay.utils.checks import check_choice, check_flag, check_integer, check_nonnegative
from torchrelay.utils.devices import has_double
from torchrelay.utils.linalg import MOST_MATRICES

# Single precision resolves a hop whose SNR, summed over all antennas and users, lies in this range.
_SINGLE_RANGE = 1e-3, 1e5
# The starts of one group of draws have at most about this many channel entries, which bounds the working memory.
# On a CPU the figure is for each thread.
_GROUP_ENTRIES = {"cpu": 2**20, "accelerator": 2**25}


@dataclass(frozen=True)
class ProjectedGradient(Solver):
    """The default solver: projected quasi-Newton descent on all draws at once, each with its own steps and stop.

    Args:
        max_iterations: The most iterations for one start. Each costs one value and one gradient.
        tolerance: A draw has converged once its recent progress, plus the lead of its worst user over the others,
            is below this share of the objective. 0 runs exactly `max_iterations`.
        memory: The number of curvature pairs (L-BFGS); 0 is plain projected gradient.
        restarts: Starts besides the first, each run to the end; the best result is kept. None races several starts
            on the draws that tend to have poor local optima, unless there is an `init`.
        seed: Of the extra starts.
        compile: On a GPU, fuse the iteration's real arithmetic with `torch.compile`. It has no effect on a CPU.
        kernel: `"native"` for the C++ kernel, which raises where it cannot serve, or `"torch"`. None takes the faster.

    >>> ProjectedGradient(tolerance=1e-6, restarts=5).backward_modes[0]
    'implicit'
    """

    max_iterations: int = 2000
    tolerance: float = 2e-3
    memory: int = 4
    restarts: int | None = None
    seed: int = 0
    compile: bool = False
    kernel: str | None = None

    backward_modes: ClassVar[tuple[str, ...]] = MODES
    objectives = KnownObjectives(mse_only=False)
    honours = tuple(OPTIONAL)
    revision = 2

    def __post_init__(self) -> None:
        check_integer("max_iterations", self.max_iterations, 0)
        check_nonnegative("tolerance", self.tolerance)
        check_integer("memory", self.memory, 0, 100)
        if self.restarts is not None:
            check_integer("restarts", self.restarts, 0)
        check_integer("seed", self.seed, 0, 2**63 - 1)
        check_flag("compile", self.compile)
        if self.kernel is not None:
            check_choice("kernel", self.kernel, KERNELS)

    def design(self, problem: Problem) -> Result:
        device = problem.H.device
        if problem.needs_gradient and problem.is_general and not has_double(device):
            problem = problem.map_tensors(Tensor.cpu)  # The polish, which is most of the work, needs double precision.
        return serving_the_rest(problem, self._by_kind).on(device)

    def kernel_name(self, problem: Problem) -> str:
        name = self._kernel(problem, 1).name
        return "torch" if problem.is_general else name

    def _kernel(self, problem: Problem, starts: int) -> Kernel:
        return chosen_kernel(problem, self.kernel, self.compile, is_unrolled(problem, self.max_iterations), starts)

    def _by_kind(self, problem: Problem) -> Result:
        """Design the draws in groups that share an effort and a precision."""
        automatic = self.restarts is None and problem.init is None
        starts = 1 + (self.restarts or 0)
        kinds = _needs_double(problem).long()
        if automatic:
            kinds = kinds + 2 * effort_levels(proxy_problem(problem) if problem.is_general else problem)

        def design(group: Problem, kind: int) -> Result:
            effort = EFFORTS[kind // 2] if automatic else Effort(starts, starts)
            size = _group_size(group, self._efforts(group, effort).own.starts)
            parts = [group] if len(group) <= size else [group[i : i + size] for i in range(0, len(group), size)]
            return joined([(self._in_double if kind % 2 else self._with_retry)(part, effort) for part in parts])

        return in_groups(problem, kinds, design)

    def _efforts(self, problem: Problem, effort: Effort) -> Efforts:
        chosen = problem.is_general and self.restarts is None and problem.init is None
        return general_efforts(problem, effort) if chosen else Efforts(effort, effort)

    def _with_retry(self, problem: Problem, effort: Effort) -> Result:
        """Dependent channels can defeat single precision within its range too. Those draws go again in double."""
        result = self._design(problem, effort)
        failed = torch.as_tensor(result.status == int(Status.FAILED))
        if problem.H.dtype == torch.complex128 or not failed.any():
            return result
        return in_groups(
            problem,
            failed.long(),
            lambda group, again: self._in_double(group, effort) if again else result.take(~failed),
        )

    def _in_double(self, problem: Problem, effort: Effort) -> Result:
        return self._design(problem.in_double(), effort).on(problem.H.device)

    def _design(self, problem: Problem, effort: Effort) -> Result:
        kernel = self._kernel(problem, effort.starts)
        settings = Settings(self.max_iterations, self.tolerance, self.memory)
        if problem.is_general:
            return general_design(kernel, problem, settings, self._efforts(problem, effort), self.seed)
        return designed(kernel, problem, settings, effort, self.seed)


def _needs_double(problem: Problem) -> Tensor:
    """`(n,)`: the draws of a single-precision problem that are too strong or too weak for it."""
    if problem.H.dtype == torch.complex128:
        return torch.zeros(len(problem), dtype=torch.bool, device=problem.H.device)
    totals = problem.gains.sum(2)
    return (totals.clamp(*_SINGLE_RANGE) != totals).any(1)


def _group_size(problem: Problem, starts: int) -> int:
    """The most draws to search at once."""
    side = problem.topology.nodes * max(problem.H.shape[-1], problem.G.shape[-2])
    entries = starts * 2 * side * min(side, problem.H.shape[-2])
    if problem.H.is_cpu:
        return max(1, _GROUP_ENTRIES["cpu"] * torch.get_num_threads() // entries)
    return max(1, min(_GROUP_ENTRIES["accelerator"] // entries, MOST_MATRICES // (starts * problem.topology.nodes)))
