"""What `solve` returns."""

from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from torchrelay.model.status import Status
from torchrelay.utils.batches import select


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
