"""The solvers as a `torch.nn.Module`."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchrelay.model.arguments import check_combination
from torchrelay.model.network import OPTIONAL, STRUCTURE, Network
from torchrelay.model.solution import Solution
from torchrelay.solvers.base import Solver
from torchrelay.solvers.solve import checked_method, init_matrices, solve
from torchrelay.utils.tensors import as_real, as_tensor
from torchrelay.utils.transforms import uncompiled

_LEVELS = "source_power", "relay_power", "relay_noise", "destination_noise", *OPTIONAL
_OF_NETWORK = *_LEVELS, "streams", "two_way", *STRUCTURE
_OF_SOLVE = "solver", "objective", "weights", "init", "backward"


class RelayLayer(nn.Module):
    """`solve(Network(H, G, ...), solver, ...)` as a layer: `layer(H, G)` returns the `Solution`.

    The keywords are those of `Network` and `solve`, and a call may give any of them again for itself alone. Numbers
    become parameters of the module if given as `nn.Parameter`, and buffers otherwise. The layer keeps nothing between
    calls, and its results have the precision and the device of `H` and `G`.

    >>> layer = RelayLayer(source_power=nn.Parameter(torch.tensor(10.0)), relay_power=100)
    >>> layer(torch.ones(1, 2, 1), torch.ones(1, 1, 2)).worst_nmse.backward()
    >>> bool(layer.source_power.grad < 0)
    True
    """

    source_power: Tensor
    relay_power: Tensor | None
    relay_noise: Tensor
    destination_noise: Tensor
    weights: Tensor
    init_B: Tensor | None
    init_F: Tensor | None

    def __init__(
        self,
        solver: Solver | None = None,
        *,
        source_power: Any,
        relay_power: Any = None,
        relay_noise: Any = 1,
        destination_noise: Any = 1,
        streams: int | Sequence[int] | None = None,
        two_way: bool = False,
        source_antenna_power: Any = None,
        relay_antenna_power: Any = None,
        direct: Any = None,
        h_error_variance: Any = None,
        g_error_variance: Any = None,
        relay_block_size: int | Sequence[int] | None = None,
        relay_block_power: Any = None,
        full_duplex: bool = False,
        passive: bool = False,
        base_station: bool = False,
        objective: str | Callable[[Tensor], Tensor] = "max",
        weights: Any = None,
        init: Solution | tuple[Any, Any] | None = None,
        backward: str | None = None,
    ) -> None:
        given = dict(locals())
        super().__init__()
        check_combination(**{name: given[name] for name in _OF_NETWORK})
        self.solver, _, self.backward = checked_method(solver, objective, backward)
        self.streams, self.two_way, self.objective, self.init = streams, two_way, objective, init
        vars(self).update((name, given[name]) for name in STRUCTURE)
        self._keep("weights", _checked_level("weights", 1 if weights is None else weights))
        for name in _LEVELS:
            absent = given[name] is None and name in ("relay_power", *OPTIONAL)
            self._keep(name, None if absent else _checked_level(name, given[name]))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A layer that was pickled before a keyword existed has that keyword's default."""
        kept = state["_buffers"] | state["_parameters"]
        defaults = (inspect.signature(Network).parameters[name] for name in _OF_NETWORK if name not in kept)
        super().__setstate__({each.name: each.default for each in defaults} | state)

    @property
    def init(self) -> Solution | tuple[Any, Any] | None:
        return None if self.init_B is None else (self.init_B, self.init_F)

    @init.setter
    def init(self, init: Solution | tuple[Any, Any] | None) -> None:
        matrices = (None, None) if init is None else (as_tensor("init", x) for x in init_matrices(init))
        for name, value in zip(("init_B", "init_F"), matrices, strict=True):
            if hasattr(self, name):
                delattr(self, name)
            self._keep(name, value, persistent=False)

    @uncompiled
    def forward(self, H: Any, G: Any, init: Solution | tuple[Any, Any] | None = None, **keywords: Any) -> Solution:
        """Solve the networks with these channels. `init` and any other keyword of the layer hold for this call."""
        if unknown := keywords.keys() - {*_OF_NETWORK, *_OF_SOLVE}:
            raise TypeError(f"RelayLayer has no keyword {', '.join(map(repr, sorted(unknown)))}")
        if init is not None:
            keywords["init"] = init
        if "solver" in keywords:
            keywords.setdefault("backward", None)
        of_network, of_solve = (
            {name: keywords[name] if name in keywords else getattr(self, name) for name in names}
            for names in (_OF_NETWORK, _OF_SOLVE)
        )
        return solve(Network(H, G, **of_network), **of_solve)

    def extra_repr(self) -> str:
        return f"{self.solver}, objective={self.objective!r}, two_way={self.two_way}, backward={self.backward!r}"

    def _keep(self, name: str, value: Tensor | None, *, persistent: bool = True) -> None:
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            # A copy, so that loading a state does not write into the caller's tensor.
            self.register_buffer(name, value if value is None or value.requires_grad else value.clone(), persistent)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every cast and move of a module comes here. A cast sets only the precision, and to single at the least."""

        def change(x: Tensor) -> Tensor:
            if x.is_complex():
                return torch.view_as_complex(change(torch.view_as_real(x.resolve_conj())))
            try:
                changed = fn(x)
            except TypeError:  # The device has no double precision.
                changed = fn(x.float())
            if changed.is_complex() or (changed.is_floating_point() and changed.element_size() < 4):
                return x.to(changed.device, torch.promote_types(changed.dtype.to_real(), torch.float32))
            return changed

        return super()._apply(change, recurse)


def _checked_level(name: str, value: Any) -> Tensor:
    """A tensor of floats or a channel as it is, and other numbers in double precision."""
    if name == "direct":
        if isinstance(value, list | tuple):
            raise TypeError("a layer keeps direct as one tensor (..., K, K, Nd, Ns): pad it, or give it with each call")
        return as_tensor(name, value)
    given, zero_allowed = as_tensor(name, value), name == "weights" or name.endswith("variance")
    if isinstance(value, Tensor) and given.is_floating_point():
        as_real(
            name,
            given,
            given.new_empty(0, dtype=torch.promote_types(given.dtype, torch.float32)),
            zero_allowed=zero_allowed,
        )
        return given
    return as_real(name, given, torch.empty(0, dtype=torch.float64, device="cpu"), zero_allowed=zero_allowed)
