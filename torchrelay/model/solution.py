"""What `solve` returns, and the codes for how a draw ended."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Self

import torch
from torch import Tensor

from torchrelay.model.saving import TensorGroup, known_to_torch
from torchrelay.utils.tensors import select, to_longest


class Status(IntEnum):
    """How a draw ended. `Status(code).message` says what to try.

    Attributes:
        CONVERGED: Code 0. The solver's stopping test was met.
        MAX_ITERATIONS: Code 1. The design is feasible, but the test was not met.
        INVALID_INPUT: Code 2. The channels or `init` hold NaN or infinity. The design is zero and the MSE is NaN.
        FAILED: Code 3. A step broke down, and the design is the last good one. Or a user's solver passed a limit.
        INFEASIBLE: Code 4. No point that meets the constraints of `minimize` was found, and `x` is the nearest miss.
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    INVALID_INPUT = 2
    FAILED = 3
    INFEASIBLE = 4

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The solver's stopping test was met.",
    Status.MAX_ITERATIONS: (
        "The design is feasible but was still improving: raise max_iterations, or pass the solution as init."
    ),
    Status.INVALID_INPUT: "The draw holds NaN or infinity. Its design is zero and its MSE is NaN: repair or drop it.",
    Status.FAILED: (
        "A step broke down numerically, and the design is the last good one: "
        "check the units of channels and noise, use complex128, or try another solver. "
        "For your own solver it can also mean a design past its limits."
    ),
    Status.INFEASIBLE: (
        "No point that meets the constraints was found: loosen them, or raise restarts and max_iterations. "
        "Write an equality as a narrow band."
    ),
}


@dataclass(frozen=True, eq=False)
class Solution(TensorGroup):
    """A design for each draw of a network, in the network's units and precision and on its device.

    Indexing selects along the batch axes, and `to`, `detach` and `len` work as on a tensor. Like a `Network`, it is
    a pytree, collates in a `DataLoader`, and opens with a default `torch.load` once `torchrelay` is imported.

    Attributes:
        B: `(..., J, tx antennas, streams)`, the precoders, zero-padded to the largest node.
        F: `(..., Nr, Nr)`, the relay matrix; with blocks, `(..., blocks, size, size)`.
        W: `(..., J, rx antennas, streams)`, the MMSE receivers, zero-padded; the estimate is `W.mH @ y`.
        mse: `(..., J)`, at each receiver, from the exact model.
        nmse: `(..., J)`, `mse` per stream.
        worst_nmse: `(...)`, the largest `nmse`.
        status: `(...)`, the `Status` codes.
        converged: `(...)`, whether `status` is `CONVERGED`.
        iterations: `(...)`, the iterations that each draw took.
        history: `(..., steps + 1)`, the best objective at the start and after each iteration. A finished draw
            repeats its last value. It carries no gradient.
        gradient_reliable: `(...)`, false where a draw's gradient cannot be trusted; such a draw passes on none.
            It never changes. A backward pass warns of any further draws that it has to drop.
        predicted_mse: `(..., J)`, what the solver's own approximation promised, or None where it has none. Of the
            built-in solvers, only `Simplified("covariance")` has one.
    """

    B: Tensor
    F: Tensor
    W: Tensor
    mse: Tensor
    nmse: Tensor
    worst_nmse: Tensor
    status: Tensor
    iterations: Tensor
    history: Tensor
    gradient_reliable: Tensor
    predicted_mse: Tensor | None = None

    @property
    def converged(self) -> Tensor:
        return self.status == Status.CONVERGED

    @property
    def batch_shape(self) -> torch.Size:
        return self.status.shape

    def __getitem__(self, index: Any) -> "Solution":
        return self._map(lambda x: select(x, x.ndim - self.status.ndim, index))

    def parts(self) -> tuple[dict[str, Tensor], tuple[Any, ...]]:
        return {name: x for name, x in vars(self).items() if x is not None}, ()

    @classmethod
    def assembled(cls, tensors: dict[str, Tensor], sizes: tuple[Any, ...]) -> Self:
        return cls(**tensors)

    @classmethod
    def stacked(cls, name: str, tensors: list[Tensor]) -> Tensor:
        return torch.stack(to_longest(tensors) if name == "history" else tensors)


known_to_torch(Solution)
