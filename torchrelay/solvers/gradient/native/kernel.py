"""The formulations on the C++ kernel, and the choice between that and torch."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrelay.model.objectives import RateObjective
from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.model.signal import NO_EXTRAS, Extras
from torchrelay.model.spans import Shrinker
from torchrelay.model.topology import Topology
from torchrelay.optim import gmres
from torchrelay.optim.formulation import Adjoint
from torchrelay.optim.levels import RESOLVED, Gradient
from torchrelay.optim.search import Outcome, Settings, Starts
from torchrelay.optim.step import TUNING, first_progress
from torchrelay.solvers.gradient.aiming import SHIFT, SWEEPS
from torchrelay.solvers.gradient.continuation import DISCOUNT, DiscountedError
from torchrelay.solvers.gradient.factored import Factored, is_factorable
from torchrelay.solvers.gradient.formulation import RelayFormulation
from torchrelay.solvers.gradient.general import General
from torchrelay.solvers.gradient.native.builds import MISSING, build, variants, warn_of_missing_kernel
from torchrelay.solvers.gradient.starts import factored_recipes
from torchrelay.solvers.gradient.steering import is_steered
from torchrelay.solvers.starts import Recipes
from torchrelay.utils.devices import dismiss_idle_threads
from torchrelay.utils.tensors import map_tensors

KERNELS = "native", "torch"
# Past this work, torch's BLAS is faster than all lanes together.
_WORK_THAT_PAYS = 2.4e7
_WORK_FOR_A_HANDOVER = 1.5e6
# Past this work, one iteration of the native kernel would hold off Ctrl-C for too long.
_MOST_WORK = 1e8
_MOST_ADJOINT = 2**13  # With more variables, a basis for every lane takes too much memory.
_TASKS_FOR_A_THREAD = 16  # With fewer, the kernel leaves cores free for torch's idle threads.
_STRAGGLERS = 0.05  # as a share of the searches
_MOST_ON_HOST = 1024  # About this many searches take the host as long as their launches take a GPU.


class Data(NamedTuple):
    """A problem as the kernel reads it, with arrays for tensors."""

    topology: Topology
    H: Any
    G: Any
    weights: Any
    term_of: tuple[int, ...]
    rates: bool
    extras: Extras = NO_EXTRAS
    limits: Any = None
    """For the general formulation, those of each part of `x`."""
    steered: bool = False
    discount: float = 0
    resolved: float = RESOLVED


def _array(x: Tensor) -> Any:
    return x.contiguous().numpy(force=True)


def _call(variant: str, function: str, tasks: int, *arguments: Any) -> list[Tensor]:
    threads = torch.get_num_threads()
    if threads > 1 and tasks >= _TASKS_FOR_A_THREAD * threads:
        dismiss_idle_threads()
    return [torch.from_numpy(array) for array in getattr(build(variant), function)(threads, *arguments)]


@dataclass(frozen=True)
class NativeShrinker(Shrinker):
    variant: str

    def split(self, rows: Tensor, size: int) -> tuple[Tensor, Tensor]:
        L, Q = _call(self.variant, "split", len(rows), _array(rows), size)
        return L, Q

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        return _call(self.variant, "product", len(a), _array(a), _array(b))[0]


@dataclass(frozen=True, eq=False)
class Native(RelayFormulation):
    """It does in C++ whatever needs no autograd."""

    variant: str = "baseline"

    @property
    @abstractmethod
    def data(self) -> Data:
        """With a large relay shrunk."""

    @property
    def kernel_name(self) -> str:
        return f"native ({self.variant})"

    @property
    def shrinker(self) -> Shrinker:
        return Shrinker() if self.problem.needs_gradient else NativeShrinker(self.variant)

    def terms(self, x: Tensor) -> tuple[Tensor, Gradient]:
        if torch.is_grad_enabled():
            return super().terms(x)  # type: ignore[safe-super]
        terms, _ = self._call("terms", x, x.new_zeros(len(x), self.term_count))
        return terms, lambda weights: self._call("terms", x, weights)[1]

    def solved_adjoint(self, system: Adjoint) -> tuple[Tensor, Tensor] | None:
        draws, size = len(self), system.x.shape[-1]
        if size > _MOST_ADJOINT:
            return None
        constants = gmres.ROUND, gmres.most_steps(size), gmres.LEAST_SENSITIVITY, gmres.STALLED
        u, sensitivity = _call(self.variant, "adjoint", draws, self.data, map_tensors(_array, system), *constants)
        return u, sensitivity

    def search(self, starts: Starts, settings: Settings) -> Outcome:
        arguments = self._searching(Starts._make(map(_array, starts)), settings)
        return Outcome.without_constraints(*_call(self.variant, "search", len(starts.x), self.data, *arguments))

    def _searching(self, starts: Starts, settings: Settings) -> tuple[Any, ...]:
        stopping = settings.iterations, settings.goal(self.problem.weights.dtype), first_progress(settings)
        return self.sizes, starts, *stopping, settings.memory, TUNING

    def _call(self, function: str, *tensors: Tensor) -> list[Tensor]:
        return _call(self.variant, function, len(self.problem), self.data, *map(_array, tensors))

    def _data_of(self, H: Tensor, G: Tensor) -> Data:
        topology, objective = self.problem.topology, self.problem.objective
        term_of, rates = objective.term_of(topology), isinstance(objective, RateObjective)
        return Data(topology, _array(H), _array(G), _array(self.problem.weights), term_of, rates)


@dataclass(frozen=True, eq=False)
class NativeFactored(Native, Factored):
    @cached_property
    def data(self) -> Data:
        return self._data_of(self._spans[0].H, self._spans[0].G)

    def varied_by(self, recipes: Recipes) -> Tensor:
        return self._call("start", *recipes)[0]

    @cached_property
    def naive(self) -> tuple[Tensor, Tensor]:
        x, value = _call(self.variant, "naive", len(self.problem), self._data_of(self.problem.H, self.problem.G))
        return x, value

    def informed(self, settings: Settings) -> Outcome:
        """The same visit brings the design and the naive objective, which is all that most calls go on to ask."""
        problem, draws, terms = self.problem, len(self.problem), self.term_count
        recipe, _ = factored_recipes(problem.topology, problem.H.shape[-2], range(1), self.seed, problem.H.dtype)
        whole = self.data if self._spans[0] is problem else self._data_of(problem.H, problem.G)
        even = np.full((draws, terms), 1 / terms, self.data.weights.dtype)
        starts: Any = np.arange(draws), None, even, np.zeros(draws, np.int64)
        arguments = self.data, whole, tuple(map(_array, recipe)), *self._searching(Starts(*starts), settings)
        *found, B, F, W, mse, self._visit["naive"] = _call(self.variant, "informed", draws, *arguments)
        self._visit.update(x=found[0], design=(B, F, W, mse))
        return Outcome.without_constraints(*found)

    @cached_property
    def _visit(self) -> dict[str, Any]:
        return {}

    def naive_value(self) -> Tensor:
        return self._visit["naive"] if self._visit else self.naive[1]

    def scored(self, x: Tensor) -> ScoredDesign:
        B, F, W, mse = self._visit["design"] if x is self._visit.get("x") else self._call("design", x)
        return ScoredDesign(B, self._spans[1](F[:, 0]), W, mse)


@dataclass(frozen=True, eq=False)
class NativeGeneral(Native, General):
    @cached_property
    def data(self) -> Data:
        problem = self.problem
        limits = [
            tuple(_array(most.expand(len(problem), -1)) for most in part.limits) for part in self.feasible_set.parts
        ]
        discount = DISCOUNT if isinstance(problem.objective, DiscountedError) else 0
        return self._data_of(self.shrunk_uplinks[0], problem.G)._replace(
            extras=problem.extras.map(_array), limits=limits, steered=is_steered(problem), discount=discount
        )

    def aimed(self, x: Tensor, priorities: Tensor) -> Tensor:
        return _call(self.variant, "aim", len(x), self.data, _array(x), _array(priorities), SWEEPS, SHIFT)[0]

    def scored(self, x: Tensor) -> ScoredDesign:
        (B, F, W, mse), Q = self._call("design", x), self.shrunk_uplinks[1]
        if Q is not None:
            F = NativeShrinker(self.variant).product(F.flatten(0, 1), Q).unflatten(0, F.shape[:2])
        return ScoredDesign(B, self.problem.topology.as_relay(F), W, mse)


@dataclass(frozen=True, eq=False)
class Handover(RelayFormulation):
    """It leaves a GPU's last few searches to the host.

    An iteration costs a GPU the same launches however few searches are left, and the slowest take several times as
    many iterations as the rest. The native kernel takes microseconds for theirs.
    """

    few: int = 0
    """A later round of no more searches than this does not begin on the GPU."""

    def search(self, starts: Starts, settings: Settings) -> Outcome:
        if len(starts.x) <= self.few:
            return self._on_host(starts, settings)
        early = super().search(starts, settings._replace(stragglers=int(_STRAGGLERS * len(starts.x))))
        left = early.running(settings).nonzero().flatten()
        if not len(left):
            return early
        paused = early.take(left)
        return early.with_rows(left, paused.then(self._on_host(paused.resume(starts.draws[left]), settings)))

    def _on_host(self, starts: Starts, settings: Settings) -> Outcome:
        native = NativeGeneral if isinstance(self, General) else NativeFactored
        host = native(self.problem[starts.draws].map_tensors(Tensor.cpu), variant=variants()[0])
        moved = map_tensors(Tensor.cpu, starts._replace(draws=torch.arange(len(starts.x), device="cpu")))
        return map_tensors(lambda values: values.to(starts.x.device), host.search(moved, settings))


class HandoverFactored(Handover, Factored): ...


class HandoverGeneral(Handover, General): ...


def choose_formulation(
    problem: Problem, wish: str | None, seed: int = 0, compile: bool = False, unrolled: bool = False
) -> RelayFormulation:
    """The one that serves a problem, on the kernel that is wished for or else the faster. No draw's count matters."""
    factorable, on_cpu = is_factorable(problem), problem.H.is_cpu
    obstacle, compile = _obstacle(problem, unrolled), compile and not on_cpu
    in_torch = (Factored if factorable else General)(problem, seed, compile)
    if wish == "native":
        obstacle = obstacle or (None if on_cpu else f"runs on the CPU, and the network is on {problem.H.device}")
        if obstacle or not variants():
            raise ValueError(f"kernel='native' {obstacle or f'is missing: {MISSING}'}; use kernel=None or 'torch'")
    elif wish == "torch" or obstacle or _work(problem) > (_WORK_THAT_PAYS if on_cpu else _WORK_FOR_A_HANDOVER):
        return in_torch
    elif not variants():
        if on_cpu:
            warn_of_missing_kernel()
        return in_torch
    elif not on_cpu:
        few = min(len(problem) // 3, _MOST_ON_HOST)
        return (HandoverFactored if factorable else HandoverGeneral)(problem, seed, compile, few)
    return (NativeFactored if factorable else NativeGeneral)(problem, seed, variant=variants()[0])


def _obstacle(problem: Problem, unrolled: bool) -> str | None:
    if not problem.objective.is_built_in:
        return "has only the built-in objectives"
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
    if not is_factorable(problem):
        size = topology.block_size or problem.H.shape[-2]
        inputs = size if topology.passive else min(size, topology.nodes * problem.H.shape[-1])
        steering = sum(min(tx, streams) ** 2 * max(tx, streams) for tx in topology.tx_antennas) * is_steered(problem)
        return 3 * problem.H.shape[-2] * (streams + inputs) * (antennas + 2 * inputs) + steering
    return streams * relay * (13 * streams + 2 * antennas + 5 * max(topology.tx_antennas + topology.rx_antennas))
