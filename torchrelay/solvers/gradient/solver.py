"""`ProjectedGradient`: its options, and the one way from a problem through a formulation to a `Result`."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torchrelay.model.network import OPTIONS
from torchrelay.model.objectives import FUNCTION, CovarianceObjective, KnownObjectives
from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.model.solution import Status
from torchrelay.optim.implicit import STATIONARY
from torchrelay.optim.momentum import momentum
from torchrelay.optim.race import Effort, race
from torchrelay.optim.search import Outcome, Settings
from torchrelay.solvers.base import Result, Solver, in_groups, joined, serving_the_rest
from torchrelay.solvers.gradient.backward import Found, attach_gradient, is_near_optimal, polish
from torchrelay.solvers.gradient.factored import is_factorable
from torchrelay.solvers.gradient.formulation import RelayFormulation
from torchrelay.solvers.gradient.general import General
from torchrelay.solvers.gradient.native.kernel import KERNELS, choose_kernel
from torchrelay.solvers.gradient.starts import EFFORTS, effort_levels
from torchrelay.solvers.naive import naive_design
from torchrelay.utils.checks import check_choice, check_flag, check_integer, check_nonnegative
from torchrelay.utils.devices import has_double
from torchrelay.utils.linalg import MOST_MATRICES
from torchrelay.utils.tensors import for_draws, map_tensors
from torchrelay.utils.warnings import GradientWarning, warn

# Single precision resolves a hop whose SNR, summed over all antennas and users, lies in this range.
_SINGLE_RANGE = 1e-3, 1e5
# The starts of one group of draws have at most about this many channel entries, which bounds the working memory.
# On a CPU the figure is for each thread.
_GROUP_ENTRIES = {"cpu": 2**20, "accelerator": 2**25}
# A larger budget stands for the optimum, where the derivative of the iterations is the implicit one.
_MOST_UNROLLED = 200
_MOST_DISAGREEMENT = 0.05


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

    backward_modes: ClassVar[tuple[str, ...]] = "implicit", "envelope", "unroll"
    objectives = KnownObjectives(mse_only=False)
    honours = OPTIONS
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
        if problem.objective == FUNCTION and problem[:1].detach().unserved_terms().requires_grad:
            message = "the objective holds tensors that require a gradient, and solve gives them none: detach them"
            warn(GradientWarning(message))
        recording = problem.needs_gradient
        # A formulation may need autograd, whatever mode the caller is in.
        with torch.inference_mode(False), torch.set_grad_enabled(recording):
            problem = problem.map_tensors(lambda x: x.clone() if x.is_inference() else x)
            return serving_the_rest(problem, self._by_kind)

    def kernel_name(self, problem: Problem) -> str:
        return self._formulation(problem, 1).kernel_name

    def _formulation(self, problem: Problem, starts: int) -> RelayFormulation:
        factorable = is_factorable(problem)
        if self.kernel == "native" and not factorable:
            raise ValueError(
                "kernel='native' is for the paper's problem, with an objective of the MSEs and no further keyword of "
                "Network; use kernel=None or 'torch'"
            )
        factored = choose_kernel(problem, self.kernel, self.compile, self._unrolls(problem), starts)
        return factored(problem) if factorable else General(problem, factored)

    def _unrolls(self, problem: Problem) -> bool:
        return problem.backward == "unroll" and self.max_iterations <= _MOST_UNROLLED

    def _by_kind(self, problem: Problem) -> Result:
        """Design the draws in groups that share an effort and a precision."""
        # A race between starts would make an unrolled design jump with its winner.
        automatic = self.restarts is None and problem.init is None and not self._unrolls(problem)
        starts = 1 + (self.restarts or 0)
        kinds = _needs_double(problem).long()
        if automatic:
            kinds = kinds + 2 * effort_levels(problem) if is_factorable(problem) else kinds

        def design(group: Problem, kind: int) -> Result:
            effort = EFFORTS[kind // 2] if automatic else Effort(starts, starts, automatic=False)
            size = _group_size(group, effort.starts)
            parts = [group] if len(group) <= size else [group[i : i + size] for i in range(0, len(group), size)]
            return joined([(self._in_double if kind % 2 else self._with_retry)(part, effort) for part in parts])

        return in_groups(problem, kinds, design)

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
        formulation = self._formulation(problem, effort.starts)
        asked = Settings(self.max_iterations, self.tolerance, self.memory)
        settings = formulation.adapt(asked)
        # What is unrolled runs alike with and without a gradient, so that a model is used as it was trained.
        if self._unrolls(problem):
            starts = formulation.starts(effort.starts, self.seed)
            outcome = race(partial(momentum, formulation), starts, len(problem), settings, effort)
            design = problem.scored(*formulation.design(outcome.x))
            return _finish(problem, outcome, design, outcome.converged(settings), outcome.value.isfinite())

        recording = problem.needs_gradient
        # A loss reaches a rate through the design, so its gradient in the envelope mode is the implicit one.
        envelope = problem.backward == "envelope" and not isinstance(problem.objective, CovarianceObjective)
        with torch.no_grad():
            outcome = formulation.best(asked, effort, self.seed)
        if problem.backward == "unroll" or (recording and not envelope):
            return _polished(formulation, outcome, settings)
        with torch.no_grad():
            converged = outcome.converged(settings)
            near = is_near_optimal(outcome, converged) if recording else outcome.value.isfinite()
            result = _finish(problem, outcome, formulation.scored(outcome.x), converged, near)
        return attach_gradient(problem, result, Found(formulation, outcome, near, settings)) if recording else result


def _polished(formulation: RelayFormulation, rough: Outcome, settings: Settings) -> Result:
    """The result at the stationary point near `rough`, with the implicit gradient."""
    problem, device = formulation.problem, rough.x.device
    if not has_double(device):
        on_host = formulation.on(problem.map_tensors(Tensor.cpu)), map_tensors(Tensor.cpu, rough)
        return _polished(*on_host, settings).on(device)
    with torch.no_grad():
        exact, converged = formulation.on(problem.in_double()), rough.converged(settings)
        fine = polish(exact, rough, settings)
        stationary = fine.residual < STATIONARY
        near = is_near_optimal(rough, converged) | is_near_optimal(fine, stationary)
        # The history stays that of the search which the user asked for.
        outcome = fine._replace(iterations=rough.iterations, history=rough.history)
        result = _finish(problem, outcome, exact.scored(fine.x), converged, near, kept=stationary)
    return attach_gradient(problem, result, Found(exact, fine, near, None)) if problem.needs_gradient else result


def _finish(
    problem: Problem,
    outcome: Outcome,
    design: ScoredDesign,
    converged: Tensor,
    reliable: Tensor,
    *,
    kept: Tensor | None = None,
) -> Result:
    """The result of a search that ended on `design`.

    A draw falls back on `init` where that is better. Where the search broke down, the naive design stands in.
    The draws marked in `kept` do not fall back for being beaten, since their gradient is that of `design`.
    """
    history, value = outcome.history, problem.score(design)
    # A search that has lost its precision shows it by disagreeing with the exact model; NaN does so too.
    failed = ~((outcome.value - value).abs() <= _MOST_DISAGREEMENT * value.abs()) | outcome.residual.isnan()
    if problem.init is not None or failed.any():
        fallback = problem.scored(*(problem.init or naive_design(problem)))
        first = problem.score(fallback)
        replaced = failed & ~(value < first)
        if problem.init is not None:
            beaten = (first < value) | (outcome.iterations == 0)
            replaced = replaced | (beaten if kept is None else beaten & ~kept)
            history = torch.cat([first.unsqueeze(1), history[:, 1:]], 1).cummin(1).values
        design = ScoredDesign._make(
            torch.where(for_draws(replaced, x), y, x) for x, y in zip(design, fallback, strict=True)
        )
        value = torch.where(replaced, first, value)

    # The search's own values carry its rounding; from the last iteration on, the history is the exact score.
    iterations = torch.where(failed, 0, outcome.iterations)
    history, last = history[:, : int(iterations.max()) + 1], value.unsqueeze(1).to(history.dtype)
    ongoing = torch.arange(history.shape[1], device=value.device) < iterations.unsqueeze(1)
    status = torch.where(converged, int(Status.CONVERGED), int(Status.MAX_ITERATIONS))
    return Result(
        **design._asdict(),
        status=torch.where(failed, int(Status.FAILED), status),
        iterations=iterations,
        history=torch.where(ongoing, torch.maximum(history, last), last),
        gradient_reliable=reliable & ~failed,
    )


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
