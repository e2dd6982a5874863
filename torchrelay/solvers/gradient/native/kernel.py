"""Calling the C++ kernel with plain arrays."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.solvers.gradient.factored_mse import stream_weights
from torchrelay.solvers.gradient.kernel import Kernel
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.solvers.gradient.lbfgs.state import Settings, Starts
from torchrelay.solvers.gradient.lbfgs.tuning import TUNING
from torchrelay.solvers.gradient.native.variants import build
from torchrelay.solvers.starts import needs_alignment
from torchrelay.utils.devices import dismiss_idle_threads

_DRAWS_FOR_A_THREAD = 16  # With fewer, the kernel leaves cores free for torch's idle threads.


@dataclass(frozen=True)
class NativeKernel(Kernel):
    variant: str = "baseline"

    @property
    def name(self) -> str:
        return f"native ({self.variant})"

    def start(self, problem: Problem) -> Tensor:
        return self._call("start", problem, _array(problem.weights), needs_alignment(problem))[0]

    def search(self, problem: Problem, starts: Starts, settings: Settings) -> Outcome:
        iterations = min(settings.iterations, 2**62)
        stopping = iterations, settings.goal(starts.x.dtype), settings.first_progress()
        arrays = map(_array, (stream_weights(problem), *starts))
        return Outcome(
            *self._call("search", problem, _sender_terms(problem), *arrays, *stopping, settings.memory, TUNING)
        )

    def slope(self, problem: Problem, x: Tensor, shares: Tensor) -> Tensor:
        arrays = map(_array, (stream_weights(problem), x, shares))
        return self._call("slope", problem, _sender_terms(problem), *arrays)[0]

    def design(self, problem: Problem, x: Tensor) -> ScoredDesign:
        return ScoredDesign(*self._call("design", problem, _array(x)))

    def _call(self, function: str, problem: Problem, *arguments: Any) -> list[Tensor]:
        topology = problem.topology
        sizes = topology.tx_antennas, topology.rx_antennas, topology.streams, topology.two_way
        run, threads = getattr(build(self.variant), function), torch.get_num_threads()
        links = _array(problem.H), _array(problem.G)
        if threads > 1 and len(problem) >= _DRAWS_FOR_A_THREAD * threads:
            dismiss_idle_threads()
        return [torch.from_numpy(array) for array in run(threads, sizes, *links, *arguments)]


def _sender_terms(problem: Problem) -> tuple[int, ...]:
    """For each sender, the term of the objective that its receiver's error adds to."""
    term_of = problem.objective.term_of(problem.topology)
    return tuple(term_of[k] for k in problem.topology.wanted)


def _array(x: Tensor) -> Any:
    return x.contiguous().numpy(force=True)
