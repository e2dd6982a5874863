"""What a solver is given and what it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrelay import model
from torchrelay.topology import Topology


@dataclass(frozen=True, eq=False)
class Problem:
    """A flat batch of n finite draws (n >= 1) in unit form: every power limit and every noise variance is 1.

    The task is to minimize `value(mse(B, F))` subject to `|B_j|^2 <= 1` and `|F [H_j B_j]|^2 + |F|^2 <= 1`.

    Attributes:
        H: `(n, J, Nr, tx antennas)`, the uplinks of all senders, zero-padded.
        G: `(n, J, rx antennas, Nr)`, the downlinks of all receivers, zero-padded.
        weights: `(n, J)`, not negative.
        topology: The antennas and streams of each node, and whom it decodes.
        objective: `"max"` or `"sum"`.
        init: A feasible `(B, F)` to start from, if the user gave one.
        backward: One of the solver's `backward_modes`.
    """

    H: Tensor
    G: Tensor
    weights: Tensor
    topology: Topology
    objective: str
    init: tuple[Tensor, Tensor] | None
    backward: str

    def __len__(self) -> int:
        return len(self.H)

    def __getitem__(self, draws: Any) -> "Problem":
        init = self.init and (self.init[0][draws], self.init[1][draws])
        return replace(self, H=self.H[draws], G=self.G[draws], weights=self.weights[draws], init=init)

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
        return model.receive(self.H, self.G, B, F, self.topology)[1]

    def value(self, mse: Tensor) -> Tensor:
        """`(n,)`, the objective."""
        weighted = self.weights * mse
        return weighted.amax(-1) if self.objective == "max" else weighted.sum(-1)

    def feasible(self, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        """Clear the padding of `B`, scale down the sources past their limit, and scale `F` to full power."""
        return model.make_feasible(self.H, B * self.topology.precoder_mask(B.device), F)


@dataclass(frozen=True, eq=False)
class Result:
    """A solver's feasible design in unit form. Only `B` and `F` are required; the rest is as in `Solution`.

    Without `status`, `iterations` and `history` the design counts as converged in no iterations. `solve` computes
    `W` and `mse` from the exact model, unless the solver has already done so and passes both.
    """

    B: Tensor
    F: Tensor
    status: Tensor | None = None
    iterations: Tensor | None = None
    history: Tensor | None = None
    gradient_reliable: Tensor | None = None
    predicted_mse: Tensor | None = None
    W: Tensor | None = None
    mse: Tensor | None = None


class Solver(ABC):
    """The base of all solvers. Subclass it as a frozen dataclass and write `design`."""

    backward_modes: ClassVar[tuple[str, ...]] = ("unroll",)
    """The values of `backward` that the solver supports, its default first."""

    @abstractmethod
    def design(self, problem: Problem) -> Result:
        """Design every draw of `problem`. A large batch arrives in several calls."""
