"""`Designs`: a network's precoders and relay matrix as one variable of `minimize`.

The search moves `B` itself, and a matrix `T` for each block of the relay, which `S` reaches:

    amplifying   F = diag(c) T A^+     A = [S, sqrt(noise) I], so that `F A` is all that the block sends
    passive      F = U U^T             U has the columns of `T`, orthonormalized; one element has an angle

`c` gives each antenna the energy of its row of `T` as its power, so every limit bounds a sum of squares of variables.
Through the pseudo-inverse `A^+` the relay follows each change of a precoder at once. Unlike the forms that `solve`
searches, this one reaches every `F`, such as one that forwards noise to jam an eavesdropper.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrelay.model.limits import nearest_lossless, relay_limits, source_limits
from torchrelay.model.network import Network, check_network
from torchrelay.model.objectives import as_objective
from torchrelay.model.problem import Problem, checked_design, design_scales, unit_problem
from torchrelay.model.signal import relay_noise, row_energies, side_by_side
from torchrelay.optim.feasible import FeasibleSet, Part, without_implied
from torchrelay.optim.search import Settings
from torchrelay.optim.sets import Phases, Set
from torchrelay.solvers.gradient.general_errors import orthonormalized, takagi_factor
from torchrelay.solvers.gradient.native.kernel import choose_formulation
from torchrelay.solvers.solve import init_matrices
from torchrelay.utils.linalg import identity, solution
from torchrelay.utils.tensors import broadcast_batches, energy, finite_draws, flatten_batch, product

_OBJECTIVES = "max", "sum_rate", None, "max"
"""What `solve` makes of each start in turn. None leaves it random."""
_SHORT = Settings(40, 2e-2, 4)


class Designs(Set):
    """Pairs `(B, F)` within the limits of a network, in its units and as `rate` takes them.

    A search over them starts from what `solve` finds for that network, and from random designs.

    Args:
        network: It has one batch axis, the draws.

    >>> one = torch.ones(5, 1, 1, 1)
    >>> len(Designs(Network(one, one, source_power=1, relay_power=2)).network)
    5
    """

    bound_names = ("network",)

    def __init__(self, network: Network) -> None:
        check_network(network)
        if len(network.batch_shape) != 1:
            advice = "flatten them" if network.batch_shape else "pass network[None]"
            raise ValueError(
                f"Designs needs a network with one batch axis, the draws, got {tuple(network.batch_shape)}: {advice}"
            )
        self.network = network

    @property
    def draws(self) -> int:
        return len(self.network)

    def bounds(self, like: Tensor) -> dict[str, Any]:
        return {"network": self.network.to(like.device, like.dtype)}

    @cached_property
    def _problem(self) -> Problem:
        return unit_problem(self.network, torch.ones_like(self.network.source_power), as_objective("max"), "implicit")

    @cached_property
    def _scales(self) -> tuple[Tensor, Tensor]:
        """From unit form, with zeros on the padding of `B`."""
        B, F, _ = design_scales(self.network)
        return self.inside * B * self.network.topology.precoder_mask(B.device), self.inside * F

    @cached_property
    def _phases(self) -> Phases | None:
        topology = self.network.topology
        single = topology.passive and topology.block_size == 1
        return Phases((self.network.H.shape[-2], 1, 1)).with_bounds({}, self.like) if single else None

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """In both, a row belongs to one stream or input, and a column to one antenna."""
        topology, extras, like = self.network.topology, self._problem.extras, self.like
        used, streams = topology.precoder_mask(like.device)[..., 0], max(topology.streams)
        size, all_streams = topology.block_size or self.network.H.shape[-2], streams * topology.nodes
        if topology.base_station:
            used, streams = used[:1], all_streams
        limits = without_implied(source_limits(topology, extras, like), used.flatten())
        sources = Part((len(used), streams, used.shape[1], 2), like.new_ones(len(used)), limits)
        if self._phases:
            return sources, *self._phases.parts
        antennas = topology.in_blocks(used.new_ones(self.network.H.shape[-2], 1)).flatten()
        limits = without_implied(relay_limits(topology, extras, like), antennas)
        rows = size if topology.passive or size == 1 else all_streams + size
        return sources, Part((1, rows, len(antennas), 2), like.new_ones(1), limits)

    def point(self, *views: Tensor) -> tuple[Tensor, Tensor]:
        topology, (B_scale, F_scale) = self.network.topology, self._scales
        Bt = views[0].reshape(len(B_scale), topology.nodes, -1, *views[0].shape[3:])
        B = torch.view_as_complex(Bt * B_scale.mT.unsqueeze(-1)).mT.contiguous()
        if self._phases:
            return B, self._phases.point(views[1])
        T = torch.complex(*views[1][:, 0].unbind(-1)).mT.unflatten(1, (len(topology.blocks or [0]), -1))
        if topology.passive:
            U = orthonormalized(topology, T)[0]
            return B, product(U, U.mT)
        A = self._inputs(B)
        raw = T if T.shape[-1] == 1 else T @ solution(A @ A.mH, A).mH
        least = torch.finfo(self.like.dtype).tiny ** 0.5
        c = ((row_energies(T) + least**1.5) / (row_energies(product(raw, A)) + least)).sqrt()
        return B, topology.without_padding(topology.as_relay(c.unsqueeze(-1) * raw)) * F_scale

    def _inputs(self, B: Tensor) -> Tensor:
        """`A` for each block, in unit form."""
        problem, B = self._problem, B / design_scales(self.network)[0]
        S = problem.topology.in_blocks(side_by_side(problem.H @ B))
        noise = relay_noise(B, problem.topology, problem.extras)
        root = noise.sqrt()[..., None, None] if isinstance(noise, Tensor) else noise
        return torch.cat([S, (root * identity(S.shape[-2], S)).expand(*S.shape[:-1], -1)], -1)

    def coordinates(self, point: tuple[Tensor, Tensor]) -> Tensor:
        topology, (B, F), (B_scale, F_scale) = self.network.topology, point, self._scales
        sources = torch.view_as_real((B / B_scale.where(B_scale > 0, 1)).mT).flatten(1)
        if self._phases:
            return torch.cat([sources, self._phases.coordinates(F)], 1)
        if topology.passive:
            T = takagi_factor(topology, nearest_lossless(F, topology))
        else:
            F, A = topology.as_blocks(F / F_scale), self._inputs(B)
            T = F * row_energies(A).sqrt().unsqueeze(-1) if F.shape[-1] == 1 else F @ A
        return torch.cat([sources, torch.view_as_real(T.flatten(1, 2).mT.resolve_conj()).flatten(1)], 1)

    def zeros(self) -> tuple[Tensor, Tensor]:
        H, topology = self.network.H, self.network.topology
        size = topology.block_size or H.shape[-2]
        F = topology.as_relay(H.new_zeros(len(H), len(topology.blocks or [size]), size, size))
        return H.new_zeros(len(H), *topology.precoder_mask(H.device).shape), F

    def checked(self, name: str, point: Any) -> tuple[Tensor, Tensor]:
        try:
            B, F = checked_design(self.network, **dict(zip("BF", init_matrices(point), strict=True)))
            axes, batch = self.network.topology.relay_axes, self.network.batch_shape
            if broadcast_batches({"network": batch, "B": B.shape[:-3], "F": F.shape[:-axes]}) != batch:
                raise ValueError(f"B and F must have at most the batch axes {tuple(batch)}")
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}: {error}") from None
        return flatten_batch(B, 3, batch), flatten_batch(F, axes, batch)

    def random(self, generator: np.random.Generator) -> Tensor:
        """At full power."""
        pieces = []
        for part in self.parts[: 1 if self._phases else 2]:
            numbers = generator.normal(size=(part.shape[0], np.prod(part.shape[1:])))
            pieces.append(self._from_host((numbers / np.linalg.norm(numbers, axis=1, keepdims=True)).reshape(1, -1)))
        if self._phases:
            pieces.append(self._phases.random(generator))
        x = FeasibleSet(self.parts).within(torch.cat(pieces, 1).expand(len(self.like), -1))
        return self.coordinates(self.point(*FeasibleSet(self.parts).split(x)))

    def start(self, number: int, seed: int) -> Tensor:
        objective, random = _OBJECTIVES[number % len(_OBJECTIVES)], super().start(number, seed)
        if objective is None:
            return random
        with torch.no_grad():
            problem = unit_problem(self.network.detach(), self._problem.weights, as_objective(objective), "implicit")
            formulation = choose_formulation(problem, None, seed)
            found = formulation.search(formulation.starts(range(number, number + 1), _SHORT), _SHORT)
            B, F = formulation.design(found.x)
        x = self._from_unit_form(B, F)
        return x.where(finite_draws(x).unsqueeze(1), random)

    def smooth_start(self, number: int, seed: int) -> Tensor:
        formulation = choose_formulation(self._problem, "torch", seed)
        return self._from_unit_form(*formulation.design(formulation.smooth_starts(number).x))

    def _from_unit_form(self, B: Tensor, F: Tensor) -> Tensor:
        return self.coordinates((B * self._scales[0], F * self._scales[1]))

    def may_be_saddle(self, point: tuple[Tensor, Tensor]) -> Tensor:
        """A stream is silent, or the relay is."""
        B, F = point
        silent = self.network.topology.precoder_mask(B.device)[:, 0] & (row_energies(B.mT) == 0)
        return silent.any((1, 2)) | (energy(F).reshape(len(F), -1) == 0).any(1)
