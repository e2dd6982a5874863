"""The solvers as a `torch.nn.Module`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchrelay.model.network import Network
from torchrelay.model.solution import Solution
from torchrelay.solvers.base import Solver
from torchrelay.solvers.solve import checked_method, solve
from torchrelay.utils.checks import check_flag
from torchrelay.utils.tensors import as_real, as_tensor


class RelayLayer(nn.Module):
    """`solve(Network(H, G, ...), solver, ...)` as a layer: `layer(H, G)` returns the `Solution`.

    The keywords are those of `Network` and `solve`. A power, a noise variance or the weights become a parameter of
    the module if given as an `nn.Parameter`, and a buffer otherwise. The layer keeps nothing between calls, and its
    results have the precision and the device of `H` and `G`.

    >>> layer = RelayLayer(source_power=nn.Parameter(torch.tensor(10.0)), relay_power=100)
    >>> layer(torch.ones(1, 2, 1), torch.ones(1, 1, 2)).worst_nmse.backward()
    >>> bool(layer.source_power.grad < 0)
    True
    """

    source_power: Tensor
    relay_power: Tensor
    relay_noise: Tensor
    destination_noise: Tensor
    weights: Tensor

    def __init__(
        self,
        solver: Solver | None = None,
        *,
        source_power: Any,
        relay_power: Any,
        relay_noise: Any = 1,
        destination_noise: Any = 1,
        streams: int | Sequence[int] | None = None,
        two_way: bool = False,
        objective: str = "max",
        weights: Any = None,
        init: Solution | tuple[Any, Any] | None = None,
        backward: str | None = None,
    ) -> None:
        super().__init__()
        check_flag("two_way", two_way)
        self.solver, _, self.backward = checked_method(solver, objective, backward)
        self.streams, self.two_way, self.objective, self.init = streams, two_way, objective, init
        levels = {
            "source_power": source_power,
            "relay_power": relay_power,
            "relay_noise": relay_noise,
            "destination_noise": destination_noise,
            "weights": 1 if weights is None else weights,
        }
        for name, value in levels.items():
            given = as_tensor(name, value)
            exact = as_real(name, given, given.new_empty(0, dtype=torch.float64), zero_allowed=name == "weights")
            self._keep(name, given if isinstance(value, Tensor) and given.is_floating_point() else exact)

    def forward(self, H: Any, G: Any, init: Solution | tuple[Any, Any] | None = None) -> Solution:
        """Solve the networks with these channels; `init` overrides the layer's own start for this call."""
        network = Network(
            H,
            G,
            source_power=self.source_power,
            relay_power=self.relay_power,
            relay_noise=self.relay_noise,
            destination_noise=self.destination_noise,
            streams=self.streams,
            two_way=self.two_way,
        )
        init = self.init if init is None else init
        return solve(
            network, self.solver, objective=self.objective, weights=self.weights, init=init, backward=self.backward
        )

    def extra_repr(self) -> str:
        return f"{self.solver}, objective={self.objective!r}, two_way={self.two_way}, backward={self.backward!r}"

    def _keep(self, name: str, value: Tensor) -> None:
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            # A copy, so that loading a state does not write into the caller's tensor.
            self.register_buffer(name, value if value.requires_grad else value.clone())
