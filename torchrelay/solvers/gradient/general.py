"""The general formulation, for any objective, limits, links and relay. `general_errors.py` has its formulas.

`x` holds each `B_j^H`, and then `T^H` for all blocks side by side, so a row belongs to one stream and a column to one
antenna. Every power is a sum of squares of entries of `x`, and the limits of `model/limits.py` apply to it as they are.
Where the precoders follow a surface, as in `steering.py`, `V_j^H` stands in for `B_j^H`, and all `U_k^H` come last.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchrelay.model.limits import relay_limits, source_limits
from torchrelay.model.problem import Problem
from torchrelay.model.signal import relay_antenna_powers, row_energies, side_by_side
from torchrelay.optim.feasible import FeasibleSet, Part, without_implied
from torchrelay.optim.levels import Gradient
from torchrelay.optim.race import Effort, better, race
from torchrelay.optim.search import Outcome, Settings
from torchrelay.solvers.factors import by_sender
from torchrelay.solvers.gradient.aiming import aimed
from torchrelay.solvers.gradient.continuation import easier_problems, is_loud
from torchrelay.solvers.gradient.formulation import FIRST_SCALE, RelayFormulation
from torchrelay.solvers.gradient.general_errors import (
    block_filters,
    error_covariances,
    relay_columns,
    relayed,
    takagi_factor,
)
from torchrelay.solvers.gradient.starts import general_kind_of, general_start, leader_of
from torchrelay.solvers.gradient.steering import is_steered, steered, unsteered
from torchrelay.solvers.naive import naive_design
from torchrelay.utils.devices import to_double
from torchrelay.utils.linalg import identity, solution
from torchrelay.utils.tensors import energy

# With interference, few starts agree too often on the wrong streams to give up.
_EFFORT, _FOR_ONE_PAIR = Effort(first=8, agreeing=5, finalists=4), Effort(first=4, agreeing=4)
_STEP_ITERATIONS, _STEP_TOLERANCE = 150, 5e-3  # for each step of a start's climb
_FINER, _LONG_MEMORY = 50, 16  # for a second look at the best start
_MOST_HALVINGS = 5


@dataclass(frozen=True, eq=False)
class General(RelayFormulation):
    @property
    def sizes(self) -> tuple[list[float], float]:
        transmitters = 1 if self.problem.topology.base_station else self.problem.topology.nodes
        return [1] * (transmitters + 1 + is_steered(self.problem)), FIRST_SCALE * transmitters

    @cached_property
    def feasible_set(self) -> FeasibleSet:
        topology, extras, like = self.problem.topology, self.problem.extras, self.problem.weights
        used, streams = topology.precoder_mask(like.device)[..., 0], max(topology.streams)
        if topology.base_station:
            used, streams = used[:1], streams * topology.nodes
        at_sources = without_implied(source_limits(topology, extras, like), used.flatten())
        sources = Part((len(used), streams, used.shape[1], 2), like.new_ones(len(used)), at_sources, typical=0)
        antennas = topology.in_blocks(used.new_ones(self.problem.H.shape[-2], 1)).flatten()
        at_relay = without_implied(relay_limits(topology, extras, like), antennas)
        relay = Part((1, relay_columns(topology), len(antennas), 2), like.new_ones(1), at_relay, typical=0)
        directions = topology.nodes * max(topology.streams), max(topology.rx_antennas)
        receivers = [Part((1, *directions, 2), like.new_ones(1), (), typical=0)] if is_steered(self.problem) else []
        return FeasibleSet((sources, relay, *receivers), self.sizes[1])

    @cached_property
    def _uplinks(self) -> Tensor:
        """`(n, J, blocks, size, tx antennas)`."""
        return self.problem.topology.in_blocks(self.problem.H)

    @cached_property
    def shrunk_uplinks(self) -> tuple[Tensor, Tensor | None]:
        """`(n, J, blocks * inputs, tx antennas)`, with each large amplifying block cut down to the span of its uplinks.

        Where that happens, the spans' bases `(n * blocks, inputs, size)` follow.
        """
        H, Q = self._uplinks, None
        size = H.shape[1] * H.shape[-1]
        if H.shape[-2] > size and not self.problem.topology.passive:
            Hh, Q = self.shrinker.shrunk(H.mH.movedim(2, 1).flatten(0, 1), size)
            H = Hh.unflatten(0, (len(H), -1)).movedim(1, 2).mH
        return H.flatten(2, 3), Q

    @cached_property
    def _downlinks(self) -> Tensor:
        return self.problem.topology.in_blocks(self.problem.G.flatten(1, 2).mT)

    def pack(self, B: Tensor, T: Tensor, *U: Tensor) -> Tensor:
        parts = B, T.flatten(1, 2), *U
        return torch.cat([torch.view_as_real(part.mH.resolve_conj()).flatten(1) for part in parts], 1)

    def _matrices(self, x: Tensor) -> tuple[Tensor, ...]:
        """The inverse of `pack`."""
        Bh, Th, *Uh = (torch.complex(part[..., 0], -part[..., 1]) for part in self.feasible_set.split(x))
        B, *U = (part.reshape(len(x), self.problem.topology.nodes, -1, part.shape[-1]).mT for part in (Bh, *Uh))
        return B, Th[:, 0].mT.unflatten(1, self._uplinks.shape[2:4]), *U

    def _unpacked(self, x: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor, Tensor], Tensor]]:
        """`B` and `T`, with the gradient in `x`."""
        V, T, *U = self._matrices(x)
        if not U:
            return V, T, self.pack
        B, through_steering = steered(self.problem, V, T, *U)

        def gradient(dB: Tensor, dT: Tensor) -> Tensor:
            dV, dT_through_B, dU = through_steering(dB)
            return self.pack(dV, dT + dT_through_B, dU)

        return B, T, gradient

    def unpack(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`B`, and `T` in blocks."""
        return self._unpacked(x)[:2]

    def plain(self, x: Tensor) -> Tensor:
        """The `x` of the same design that holds `B` itself. Its `U` is 0, which no search changes.

        It suits a polish: `V` and `U` can stand in for each other, so they still drift when the design is at rest.
        """
        _, T, *U = self._matrices(x)
        return self.pack(self.unpack(x)[0], T, *map(torch.zeros_like, U))

    def terms(self, x: Tensor) -> tuple[Tensor, Gradient]:
        problem, (B, T, through_variables) = self.problem, self._unpacked(x)
        E, through_errors = error_covariances(problem, self.shrunk_uplinks[0], self._downlinks, B, T)
        terms, through_objective = problem.objective.with_gradient(E, problem.weights, problem.topology)
        return terms, lambda weights: through_variables(*through_errors(through_objective(weights)))

    def design(self, x: Tensor) -> tuple[Tensor, Tensor]:
        B, T = self.unpack(x)
        return B, self.problem.topology.as_relay(relayed(self.problem, self._uplinks.flatten(2, 3), B, T)[0].F)

    def point(self, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        V, *U = unsteered(self.problem, B, F) if is_steered(self.problem) else (B,)
        x = self.pack(V, self._relay_variables(B, F), *U)
        return x, self.at(x).multipliers

    def _relay_variables(self, B: Tensor, F: Tensor) -> Tensor:
        """The `T` of a design, less any noise that `F` forwards from outside the span of the signals."""
        problem, topology = self.problem, self.problem.topology
        if topology.passive:
            return takagi_factor(topology, F)
        S, T = topology.in_blocks(side_by_side(problem.H @ B)), topology.as_blocks(F)
        if topology.block_size != 1:
            R = to_double(block_filters(problem, S)[0]) @ to_double(S)
            ridge = (1e-6 * energy(R).sqrt() + 1e-30)[..., None, None] * identity(R.shape[-1], R)
            T = solution(R + ridge, (to_double(T) @ to_double(S)).mH).mH
            T = (T / energy(T).sqrt().clamp_min(1e-30)[..., None, None]).to(B.dtype).to(B.device)
        powers = relay_antenna_powers(problem.H, B, F, topology, problem.extras).view(T.shape[:-1])
        least = torch.finfo(powers.dtype).tiny ** 0.5
        return T * ((powers + least**1.5) / (row_energies(T) + least)).sqrt().unsqueeze(-1)

    def naive_value(self) -> Tensor:
        problem = self.problem
        if not problem.topology.blocks:  # The design is diagonal, and a large relay has no room for its zeros.
            problem = replace(problem, topology=replace(problem.topology, blocks=(1,) * problem.H.shape[-2]))
        return problem.score(problem.scored(*naive_design(problem)))

    def smooth_start(self) -> Tensor:
        """The first start, with the naive relay if it amplifies. A base station's naive precoders are all alike."""
        problem, x = self.problem, self.varied(range(1))
        if problem.topology.passive:
            return self.feasible_set.within(x)
        return self.point(*problem.feasible(self.unpack(x)[0], naive_design(problem)[1]))[0]

    def varied(self, numbers: range) -> Tensor:
        problem, kinds = self.problem, [general_kind_of(number) for number in numbers]
        each = [general_start(problem.topology, problem.H.shape[-2], number, self.seed) for number in numbers]
        B, T, U = map(torch.stack, zip(*each, strict=True))
        x = self.pack(B, T, U) if is_steered(problem) else self.pack(B, T)
        x = x.to(problem.weights.dtype).to(problem.H.device).unsqueeze(1).repeat(1, len(problem), 1)
        for start in (start for start, kind in zip(x, kinds, strict=True) if kind.focused):
            self.feasible_set.split(start)[0].view(len(problem), problem.topology.nodes, -1).mul_(self._back_off)
        if problem.topology.passive and (chosen := [i for i, kind in enumerate(kinds) if kind.aimed]):
            priorities = torch.cat([self._priorities(numbers[i]) for i in chosen])
            x[chosen] = self.aimed(x[chosen].flatten(0, 1), priorities).unflatten(0, (len(chosen), -1))
        return x.flatten(0, 1)

    def aimed(self, x: Tensor, priorities: Tensor) -> Tensor:
        """Turn these starts of a surface towards the pairs with `priorities`. Both come start by start."""
        problem = self.problem[torch.arange(len(x), device=x.device) % len(self)]
        return self.pack(*aimed(problem, priorities, *self._matrices(x)))

    def _priorities(self, number: int) -> Tensor:
        problem = self.problem
        if not general_kind_of(number).partial:
            return (problem.weights > 0).to(problem.weights.dtype)
        strongest_first = (problem.gains.prod(1) * (problem.weights > 0)).argsort(dim=1, descending=True, stable=True)
        leaders = strongest_first[:, leader_of(number) % problem.topology.nodes]
        return identity(problem.topology.nodes, problem.weights)[leaders]

    def prepared(self, x: Tensor, numbers: range, settings: Settings) -> Tensor:
        kinds = list(map(general_kind_of, numbers))
        short = Settings(min(settings.iterations, _STEP_ITERATIONS), _STEP_TOLERANCE, settings.memory)
        for fair in False, True:
            if chosen := [i for i, kind in enumerate(kinds) if kind.quiet and kind.fair == fair]:
                x[chosen] = self._climbed(x[chosen], easier_problems(self.problem, fair=fair), short)
        return x

    def _climbed(self, x: Tensor, steps: Iterable[tuple[Tensor, Problem]], settings: Settings) -> Tensor:
        """`x` is `(starts, n, size)`, and is overwritten."""
        for draws, problem in steps:
            easier = self.on(problem)
            x[:, draws] = easier.search(easier.at(x[:, draws].flatten(0, 1)), settings).x.unflatten(0, (len(x), -1))
        return x

    @cached_property
    def _back_off(self) -> Tensor:
        """`(n, J, 1)`: amplitudes that bring each sender's two hops down towards the weakest's.

        They are powers of 2, so that the rounding of a batch's sums does not reach them.
        """
        gains = by_sender(self.problem.gains.prod(1), self.problem)
        shares = (gains.amin(1, keepdim=True) / gains).nan_to_num(1)
        return (shares.log2() / 2).round().clamp_min(-_MOST_HALVINGS).exp2().unsqueeze(-1)

    def best(self, settings: Settings) -> Outcome:
        best = race(self, _EFFORT if self.problem.topology.nodes > 1 else _FOR_ONE_PAIR, settings)
        if not len(loud := is_loud(self.problem).nonzero()[:, 0]):
            return best
        return best.with_rows(loud, self.take(loud).second_look(best.take(loud), settings))

    def second_look(self, best: Outcome, settings: Settings) -> Outcome:
        """Where a search keeps exact nulls, its steps are so short that it stops early. Two more starts go further.

        One is the best point itself. The other takes that a step down in SNR and up again, which also revives streams.
        """
        fine = Settings(settings.iterations, settings.tolerance / _FINER, settings.memory and _LONG_MEMORY)
        lowered = self._climbed(best.x[None].clone(), easier_problems(self.problem, fair=True, most_steps=1), fine)
        return better(len(self), self.search(self.at(torch.cat([best.x, lowered[0]])), fine), best)
