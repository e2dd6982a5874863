"""The design problem as a solver gets it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.design import ScoredDesign
from torchrelay.model.extras import NO_EXTRAS, Extras
from torchrelay.model.limits import make_feasible
from torchrelay.model.network import Network
from torchrelay.model.objectives import CovarianceObjective, Objective, as_objective
from torchrelay.model.signal import exact_reception, receive
from torchrelay.model.topology import Topology
from torchrelay.model.unit_form import unit_channels, unit_extras
from torchrelay.utils.devices import to_device, to_double
from torchrelay.utils.tensors import energy


@dataclass(frozen=True, eq=False)
class Problem:
    """A flat batch of n finite draws (n >= 1) in unit form: every power limit and every noise variance is 1.

    The task is to minimize `value(mse(B, F))` subject to `|B_j|^2 <= 1` and `|F [H_j B_j]|^2 + |F|^2 <= 1`.

    Attributes:
        H: `(n, J, Nr, tx antennas)`, the uplinks of all senders, zero-padded.
        G: `(n, J, rx antennas, Nr)`, the downlinks of all receivers, zero-padded.
        weights: `(n, J)`, not negative.
        topology: The antennas and streams of each node, and whom it decodes.
        objective: It equals its name, such as `"max"`, and may be given as that.
        init: A feasible `(B, F)` to start from, if the user gave one.
        backward: One of the solver's `backward_modes`.
        extras: Antenna limits, direct links and channel errors, for a solver that `honours` them.
    """

    H: Tensor
    G: Tensor
    weights: Tensor
    topology: Topology
    objective: Objective
    init: tuple[Tensor, Tensor] | None
    backward: str
    extras: Extras = NO_EXTRAS

    def __post_init__(self) -> None:
        object.__setattr__(self, "objective", as_objective(self.objective))

    def __len__(self) -> int:
        return len(self.H)

    def __getitem__(self, draws: Any) -> "Problem":
        return self.map_tensors(lambda x: x[draws])

    def map_tensors(self, change: Callable[[Tensor], Tensor]) -> "Problem":
        H, G, weights = map(change, (self.H, self.G, self.weights))
        init = self.init and (change(self.init[0]), change(self.init[1]))
        return replace(self, H=H, G=G, weights=weights, init=init, extras=self.extras.map(change))

    def detach(self) -> "Problem":
        return self.map_tensors(Tensor.detach)

    @property
    def is_general(self) -> bool:
        """Whether it goes beyond the paper's problem, by its objective or its extras."""
        return bool(self.extras.tensors()) or isinstance(self.objective, CovarianceObjective)

    @property
    def term_count(self) -> int:
        """The number of terms of which an objective of the MSEs is the largest."""
        return self.objective.term_count(self.topology)

    @cached_property
    def gains(self) -> Tensor:
        """`(n, 2, J)`, without gradient: for each receiver, the energy of its sender's uplink and of its downlink."""
        up, down = energy(self.H.detach()), energy(self.G.detach())
        return torch.stack([up.roll(self.topology.wanted[0], 1) if self.topology.two_way else up, down], 1)

    @property
    def needs_gradient(self) -> bool:
        inputs = self.H, self.G, self.weights, *(self.init or ()), *self.extras.tensors()
        return torch.is_grad_enabled() and any(x.requires_grad for x in inputs)

    def in_double(self) -> "Problem":
        """The same problem in complex128, on the host if its device has no such type."""
        problem = self.map_tensors(to_double)
        if problem.init is None or self.H.dtype == problem.H.dtype:
            return problem
        return replace(problem, init=problem.feasible(*problem.init))

    def mse(self, B: Tensor, F: Tensor) -> Tensor:
        """`(n, J)`, the exact MSE with MMSE receivers, in double precision."""
        return self.scored(B, F).mse

    def scored(self, B: Tensor, F: Tensor) -> ScoredDesign:
        """The design with its MMSE receivers and exact MSE, in double precision."""
        return ScoredDesign(B, F, *receive(self.H, self.G, B, F, self.topology, extras=self.extras))

    def value(self, mse: Tensor) -> Tensor:
        """`(n,)`, an objective of the MSEs."""
        weighted = self.weights * mse
        return self.objective.value(weighted.flatten(0, -2), self.topology).view(weighted.shape[:-1])

    @torch.no_grad()
    def score(self, design: ScoredDesign) -> Tensor:
        """`(n,)`, any objective, without gradient."""
        if not isinstance(self.objective, CovarianceObjective):
            return self.value(design.mse)
        heard = exact_reception(self.H, self.G, design.B, design.F, self.topology, self.extras)
        E = to_device(heard.error_covariance(heard.mmse_receivers()), self.H.device)
        return self.objective.from_covariances(E, self.weights, self.topology).amax(1)

    def feasible(self, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        """Clear the padding of `B`, scale down the sources past a limit, and scale `F` up or down to its tightest."""
        return make_feasible(self.H, B * self.topology.precoder_mask(B.device), F, self.extras)


def unit_problem(network: Network, weights: Tensor, objective: Objective, backward: str) -> Problem:
    """The problem of a network with one batch axis, without a start."""
    return Problem(*unit_channels(network), weights, network.topology, objective, None, backward, unit_extras(network))
