"""What `solve` returns."""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from torchrelay.network import select


class Status(IntEnum):
    """How a draw ended. `Status(code).message` says what to try."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    INVALID_INPUT = 2
    FAILED = 3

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
        "check the units of channels and noise, use complex128, or try another solver."
    ),
}


@dataclass(frozen=True, eq=False)
class Solution:
    """A design for each draw of a network, in its physical units. Indexing selects along the batch axes.

    Attributes:
        B: `(..., J, tx antennas, streams)`, the precoders, zero-padded to the largest node.
        F: `(..., Nr, Nr)`, the relay matrix.
        W: `(..., J, rx antennas, streams)`, the MMSE receivers, zero-padded; the estimate is `W.mH @ y`.
        mse: `(..., J)`, at each receiver, from the exact model.
        nmse: `(..., J)`, `mse` per stream.
        worst_nmse: `(...)`, the largest `nmse`.
        status: `(...)`, the `Status` codes.
        iterations: `(...)`, the iterations that each draw took.
        history: `(..., steps + 1)`, the objective at the start and after each iteration. A finished draw repeats
            its last value. It carries no gradient.
        gradient_reliable: `(...)`, false where a draw's gradient cannot be trusted; such a draw passes on none.
            The backward pass may clear more entries.
        predicted_mse: `(..., J)`, what the solver's own approximation promised, or None where it has none.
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

    def __getitem__(self, index: Any) -> "Solution":
        values = (getattr(self, field.name) for field in fields(self))
        selected: list[Any] = [x if x is None else select(x, x.ndim - self.status.ndim, index) for x in values]
        return Solution(*selected)


def joined(groups: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Join the same fields of several groups of draws. A shorter `history` repeats its last column."""
    steps = max(group["history"].shape[1] for group in groups)
    groups = [group | {"history": _extended(group["history"], steps)} for group in groups]
    return {name: torch.cat([group[name] for group in groups]) for name in groups[0]}


def _extended(history: Tensor, length: int) -> Tensor:
    return torch.cat([history, history[:, -1:].expand(-1, length - history.shape[-1])], -1)
