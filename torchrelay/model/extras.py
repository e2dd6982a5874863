"""What a network may have beyond the paper's model, in unit form."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Extras(NamedTuple):
    """Each is None where the network lacks it."""

    source_antenna_power: Tensor | None = None
    """`(..., J, tx antennas)`: each antenna's limit over its sender's."""
    relay_antenna_power: Tensor | None = None
    """`(..., Nr)`: each antenna's limit over the relay's."""
    direct: Tensor | None = None
    """`(..., K, K, Nd, Ns)`: from source j to destination k at `[k, j]`."""
    uplink_error: Tensor | None = None
    """`(..., J)`: the variance of the error in each entry of a sender's uplink."""
    downlink_error: Tensor | None = None
    """`(..., J)`: the same for a receiver's downlink."""

    def tensors(self) -> list[Tensor]:
        return [x for x in self if x is not None]

    def map(self, change: Callable[[Tensor], Tensor]) -> "Extras":
        return Extras._make(x if x is None else change(x) for x in self)


NO_EXTRAS = Extras()
