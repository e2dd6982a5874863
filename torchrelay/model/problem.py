"""The design problem as a solver gets it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.design import ScoredDesign
from torchrelay.model.limits import TOTAL_POWERS, Limits, make_feasible
from torchrelay.model.objectives import Objective, as_objective
from torchrelay.model.signal import receive
from torchrelay.model.topology import Topology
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
        objective: It equals its name, `"max"` or `"sum"`, and may be given as that.
        init: A feasible `(B, F)` to start from, if the user gave one.
        backward: One of the solver's `backward_modes`.
        limits: The power limits.
    """

    H: Tensor
    G: Tensor
    weights: Tensor
    topology: Topology
    objective: Objective
    init: tuple[Tensor, Tensor] | None
    backward: str
    limits: Limits = TOTAL_POWERS

    def __post_init__(self) -> None:
        object.__setattr__(self, "objective", as_objective(self.objective))

    def __len__(self) -> int:
        return len(self.H)

    def __getitem__(self, draws: Any) -> "Problem":
        init = self.init and (self.init[0][draws], self.init[1][draws])
        return replace(self, H=self.H[draws], G=self.G[draws], weights=self.weights[draws], init=init)

    @property
    def term_count(self) -> int:
        """The number of terms of which the objective is the largest."""
        return self.objective.term_count(self.topology)

    @cached_property
    def gains(self) -> Tensor:
        """`(n, 2, J)`, without gradient: for each receiver, the energy of its sender's uplink and of its downlink."""
        up, down = energy(self.H.detach()), energy(self.G.detach())
        return torch.stack([up.roll(self.topology.wanted[0], 1) if self.topology.two_way else up, down], 1)

    @property
    def needs_gradient(self) -> bool:
        inputs = self.H, self.G, self.weights, *(self.init or ())
        return torch.is_grad_enabled() and any(x.requires_grad for x in inputs)

    def in_double(self) -> "Problem":
        """The same problem in complex128."""
        H, G = self.H.to(torch.complex128), self.G.to(torch.complex128)
        problem = replace(self, H=H, G=G, weights=self.weights.double())
        if self.init is None or self.H.dtype == H.dtype:
            return problem
        return replace(problem, init=problem.feasible(self.init[0].to(H.dtype), self.init[1].to(H.dtype)))

    def mse(self, B: Tensor, F: Tensor) -> Tensor:
        """`(n, J)`, the exact MSE with MMSE receivers, in double precision."""
        return receive(self.H, self.G, B, F, self.topology)[1]

    def scored(self, B: Tensor, F: Tensor) -> ScoredDesign:
        """The design with its MMSE receivers and exact MSE, in double precision."""
        return ScoredDesign(B, F, *receive(self.H, self.G, B, F, self.topology))

    def value(self, mse: Tensor) -> Tensor:
        """`(n,)`, the objective."""
        weighted = self.weights * mse
        return self.objective.value(weighted.flatten(0, -2), self.topology).view(weighted.shape[:-1])

    def feasible(self, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        """Clear the padding of `B`, scale down the sources past their limit, and scale `F` to full power."""
        return make_feasible(self.limits, self.H, B * self.topology.precoder_mask(B.device), F)
