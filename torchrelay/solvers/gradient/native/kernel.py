"""The factored formulation on the C++ kernel, and the choice between that and torch."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.optim.formulation import Gradient
from torchrelay.optim.search import Outcome, Settings, Starts
from torchrelay.optim.step import TUNING, first_progress
from torchrelay.solvers.gradient.factored import FIRST_SCALE, Factored
from torchrelay.solvers.gradient.factored_mse import stream_weights
from torchrelay.solvers.gradient.native.builds import MISSING, build, variants, warn_of_missing_kernel
from torchrelay.solvers.starts import needs_alignment
from torchrelay.utils.devices import dismiss_idle_threads
from torchrelay.utils.tensors import map_tensors

KERNELS = "native", "torch"
# Torch's BLAS is faster than one lane past this work, and faster than all lanes past this many times as much.
_WORK_FOR_A_LANE, _LANES_THAT_PAY = 1.5e6, 16
# Past this work, one iteration of the native kernel would hold off Ctrl-C for too long.
_MOST_WORK = 1e8
_DRAWS_FOR_A_THREAD = 16  # With fewer, the kernel leaves cores free for torch's idle threads.
_STRAGGLERS = 0.05  # as a share of the searches


@dataclass(frozen=True, eq=False)
class Native(Factored):
    """It does in C++ whatever needs no autograd."""

    variant: str = "baseline"

    @property
    def kernel_name(self) -> str:
        return f"native ({self.variant})"

    def informed_start(self) -> Tensor:
        return self._call("start", self.problem.weights, needs_alignment(self.problem))[0]

    def score(self, x: Tensor) -> ScoredDesign:
        return ScoredDesign(*self._call("design", x))

    def terms(self, x: Tensor) -> tuple[Tensor, Gradient]:
        if torch.is_grad_enabled():
            return super().terms(x)
        evaluate = partial(self.reduced._call, "terms", *self._objective(), x)
        return evaluate(x.new_zeros(len(x), self.problem.term_count))[0], lambda weights: evaluate(weights)[1]

    def quick_gradient(self) -> Callable[[Tensor, Tensor], Tensor]:
        evaluate = partial(self.reduced._call, "terms", *self._objective())
        return lambda x, weights: evaluate(x, weights)[1]

    def search(self, starts: Starts, settings: Settings) -> Outcome:
        sizes = self.block_weights, FIRST_SCALE * self.problem.topology.nodes
        stopping = min(settings.iterations, 2**62), settings.goal(starts.x.dtype), first_progress(settings)
        arguments = *self._objective(), *sizes, *starts, *stopping, settings.memory, TUNING
        return Outcome(*self.reduced._call("search", *arguments))

    def _objective(self) -> tuple[tuple[int, ...], Tensor]:
        """For each sender, the term that its receiver's error adds to, and the weights of its streams."""
        term_of = self.problem.objective.term_of(self.problem.topology)
        return tuple(term_of[k] for k in self.problem.topology.wanted), stream_weights(self.problem)

    def _call(self, function: str, *arguments: Any) -> list[Tensor]:
        problem, sizes, threads = self.problem, self.problem.topology.sizes[:4], torch.get_num_threads()
        given = problem.H, problem.G, *arguments
        arrays = [x.contiguous().numpy(force=True) if isinstance(x, Tensor) else x for x in given]
        if threads > 1 and len(problem) >= _DRAWS_FOR_A_THREAD * threads:
            dismiss_idle_threads()
        return [torch.from_numpy(array) for array in getattr(build(self.variant), function)(threads, sizes, *arrays)]


@dataclass(frozen=True, eq=False)
class Handover(Factored):
    """It finishes a GPU's last few searches on the host.

    An iteration costs a GPU the same launches however few searches are left, and the slowest take several times as
    many iterations as the rest. The native kernel takes microseconds for theirs.
    """

    def search(self, starts: Starts, settings: Settings) -> Outcome:
        early = super().search(starts, settings._replace(stragglers=int(_STRAGGLERS * len(starts.x))))
        left = early.running(settings).nonzero().flatten()
        if not len(left):
            return early
        paused = early.take(left)
        host = Native(self.reduced.problem[starts.draws[left]].map_tensors(Tensor.cpu), variant=variants()[0])
        late = host.search(map_tensors(Tensor.cpu, paused.resume(torch.arange(len(left), device="cpu"))), settings)
        return early.with_rows(left, paused.then(map_tensors(lambda values: values.to(left.device), late)))


def choose_kernel(
    problem: Problem, wish: str | None, compile: bool, unrolled: bool, starts: int
) -> Callable[[Problem], Factored]:
    """The factored formulation for `starts` searches on each draw. Without a `wish`, it is the faster."""
    in_torch = partial(Factored, compile=compile and not problem.H.is_cpu)
    if wish == "torch":
        return in_torch
    if wish is None and not problem.H.is_cpu and variants() and not unrolled:
        return partial(Handover, compile=compile) if _work(problem) <= _WORK_FOR_A_LANE else in_torch
    obstacle = _obstacle(problem, unrolled)
    lanes = min(max(len(problem) * starts / torch.get_num_threads(), 1), _LANES_THAT_PAY)
    if wish == "native":
        if obstacle or not variants():
            raise ValueError(f"kernel='native' {obstacle or f'is missing: {MISSING}'}; use kernel=None or 'torch'")
    elif obstacle or _work(problem) > lanes * _WORK_FOR_A_LANE:
        return in_torch
    elif not variants():
        warn_of_missing_kernel()
        return in_torch
    return partial(Native, variant=variants()[0])


def _obstacle(problem: Problem, unrolled: bool) -> str | None:
    if not problem.H.is_cpu:
        return f"runs on the CPU, and the network is on {problem.H.device}"
    if unrolled:
        return "does not have the iteration of backward='unroll'"
    if _work(problem) > _MOST_WORK:
        return f"is for small matrices, and an iteration would take {_work(problem):.0e} products for each draw"
    return None


def _work(problem: Problem) -> int:
    """About the complex products of one iteration."""
    topology = problem.topology
    streams, antennas = sum(topology.streams), sum(topology.rx_antennas)
    relay = min(problem.H.shape[-2], topology.nodes * max(problem.H.shape[-1], problem.G.shape[-2]))
    return streams * relay * (13 * streams + 2 * antennas + 5 * max(topology.tx_antennas + topology.rx_antennas))
