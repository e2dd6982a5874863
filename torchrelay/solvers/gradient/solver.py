"""`ProjectedGradient`: its options, and the way from a problem through its formulation to a `Result`."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchrelay.model.network import OPTIONS
from torchrelay.model.objectives import FUNCTION, CovarianceObjective, KnownObjectives
from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.model.solution import Status
from torchrelay.optim.backward import Found, with_gradient
from torchrelay.optim.implicit import STATIONARY
from torchrelay.optim.optimize import BACKWARD_MODES, optimize, unrolls
from torchrelay.optim.search import Settings
from torchrelay.solvers.base import Result, Solver, built_in, in_groups, serving_the_rest
from torchrelay.solvers.gradient.formulation import RelayFormulation
from torchrelay.solvers.gradient.native.kernel import KERNELS, choose_formulation
from torchrelay.solvers.naive import naive_design
from torchrelay.utils.checks import check_choice, check_flag, check_integer, check_nonnegative
from torchrelay.utils.tensors import for_draws
from torchrelay.utils.warnings import GradientWarning, warn

# Single precision resolves a hop up to this SNR, summed over all antennas and users, and a receiver down to this reach.
_MOST_SINGLE_SNR, _LEAST_SINGLE_REACH = 1e5, 1e-2
_MOST_DISAGREEMENT = 0.05
_TIE = 1e-2  # A search that the naive design beats by more has not found an optimum worth the name.


@dataclass(frozen=True)
class ProjectedGradient(Solver):
    """The default solver: projected quasi-Newton descent on all draws at once, each with its own steps and stop.

    Args:
        max_iterations: The most iterations for one start. Each costs one value and one gradient.
        tolerance: A draw has converged once its recent progress, plus the lead of its worst user over the others,
            is below this share of the objective. 0 runs exactly `max_iterations`.
        memory: The number of curvature pairs (L-BFGS); 0 is plain projected gradient.
        restarts: Starts besides the first, each run to the end; the best result is kept. None gives each draw starts
            of several kinds until enough of them agree, unless there is an `init`.
        seed: Of the random starts.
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

    backward_modes: ClassVar[tuple[str, ...]] = BACKWARD_MODES
    objectives = KnownObjectives(mse_only=False)
    honours = OPTIONS
    revision = 4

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

    @property
    def settings(self) -> Settings:
        return Settings(min(self.max_iterations, 2**62), self.tolerance, self.memory)

    @built_in
    def design(self, problem: Problem) -> Result:
        if problem.objective == FUNCTION and problem[:1].detach().unserved_terms().requires_grad:
            message = "the objective holds tensors that require a gradient, and solve gives them none: detach them"
            warn(GradientWarning(message))
        recording = problem.needs_gradient
        # A formulation may need autograd, whatever mode the caller is in.
        with torch.inference_mode(False), torch.set_grad_enabled(recording):
            if any(map(Tensor.is_inference, problem.tensors())):
                problem = problem.map_tensors(Tensor.clone)
            return serving_the_rest(problem, self._by_precision)

    def kernel_name(self, problem: Problem) -> str:
        return self._formulation(problem).kernel_name

    def _formulation(self, problem: Problem) -> RelayFormulation:
        unrolled = unrolls(problem.backward, self.max_iterations)
        return choose_formulation(problem, self.kernel, self.seed, self.compile, unrolled)

    def _by_precision(self, problem: Problem) -> Result:
        """Search in double where single precision does not resolve a draw, or turns out not to."""

        def design(group: Problem, double: int) -> Result:
            if double:
                return self._design(group.in_double()).on(group.H.device)
            result = self._design(group)
            failed = torch.as_tensor(result.status == int(Status.FAILED))
            if not failed.any():
                return result
            return in_groups(group, failed.long(), lambda part, bad: design(part, bad) if bad else result.take(~failed))

        if problem.H.dtype == torch.complex128:
            return self._design(problem)
        if problem.least_reach >= _LEAST_SINGLE_REACH and float(problem.link_gains().max()) <= _MOST_SINGLE_SNR:
            return design(problem, False)
        faint = (problem.reach < _LEAST_SINGLE_REACH) & (problem.weights > 0)
        beyond = faint.any(1) | (problem.link_gains() > _MOST_SINGLE_SNR).any(1)
        return in_groups(problem, beyond.long(), design)

    def _design(self, problem: Problem) -> Result:
        formulation, recording, backward = self._formulation(problem), problem.needs_gradient, problem.backward
        # A loss reaches a rate through the design, so its gradient in the envelope mode is the implicit one.
        if backward == "envelope" and isinstance(problem.objective, CovarianceObjective):
            backward = "implicit"
        found = optimize(formulation, self.settings, self.restarts, backward, recording)
        if found.unrolled:
            return _finish(problem, found, problem.scored(*formulation.design(found.outcome.x)))

        assert isinstance(found.formulation, RelayFormulation)
        with torch.no_grad():
            device, automatic = found.outcome.x.device, self.restarts is None and problem.init is None
            naive = formulation.naive_value().to(device) if automatic else None
            here = problem if device == problem.H.device else problem.map_tensors(Tensor.cpu)
            result = _finish(here, found, found.formulation.scored(found.outcome.x), naive)
        if recording:
            assert result.gradient_reliable is not None
            outputs = {name: getattr(result, name) for name in (ScoredDesign._fields if found.polished else ["mse"])}
            result = replace(result, **with_gradient(found, outputs, result.gradient_reliable))
        return result if here is problem else result.on(problem.H.device)


def _finish(problem: Problem, found: Found, design: ScoredDesign, naive: Tensor | None = None) -> Result:
    """The result of a search that ended on `design`.

    A draw falls back on `init` where that is better, or on the naive design where its objective `naive` is. One of them
    also stands in where the search broke down. A polished, stationary draw does not fall back for being beaten, since
    its gradient is that of `design`.
    """
    outcome, converged, reliable = found.outcome, found.converged, found.reliable
    history, value = outcome.history, problem.score(design)
    # A search that has lost its precision shows it by disagreeing with the exact model; NaN does so too.
    failed = (
        ~((outcome.value - value).abs() <= _MOST_DISAGREEMENT * value.abs().maximum(outcome.size))
        | outcome.residual.isnan()
    )
    if problem.init is not None or (failed if naive is None else failed | (naive < value)).any():
        fallback = problem.scored(*(problem.init or naive_design(problem)))
        first = problem.score(fallback)
        beaten = torch.zeros_like(failed) if naive is None else first < value
        if problem.init is not None:
            beaten = (first < value) | (outcome.iterations == 0)
            history = torch.cat([first.unsqueeze(1), history[:, 1:]], 1).cummin(1).values
        else:
            tie = ~beaten | (value - first <= _TIE * first.abs())
            converged, reliable = converged & tie, reliable & tie
        replaced = (failed & ~(value < first)) | (beaten & ~(found.polished & (outcome.residual < STATIONARY)))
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
