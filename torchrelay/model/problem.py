"""The design problem as a solver gets it: in unit form, where every power limit and every noise variance is 1.

`unit_channels` folds the physical units into the channels, so that nothing after it depends on their scale:

    H_j sqrt(Ps_j) / sigma_r     G_k sqrt(Pr) / sigma_k     B_j / sqrt(Ps_j)     F sigma_r / sqrt(Pr)     W_k sigma_k

Here `H` is `(..., J, Nr, tx)`, the uplinks of all senders, and `G` is `(..., J, rx, Nr)`, the downlinks of all
receivers, in one-way and two-way alike. For a passive surface, `Pr` and `sigma_r` count as 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.model.arguments import per_node
from torchrelay.model.limits import make_feasible
from torchrelay.model.network import Network
from torchrelay.model.objectives import FUNCTION, CovarianceObjective, Objective, as_objective
from torchrelay.model.signal import NO_EXTRAS, Extras, exact_reception, receive
from torchrelay.model.topology import Topology
from torchrelay.utils.devices import to_device, to_double
from torchrelay.utils.linalg import identity
from torchrelay.utils.tensors import as_tensor, broadcast_batches, energy, pad_to
from torchrelay.utils.transforms import check_values

LEAST_REACH = 1e-3
_MOST_LAG = 10**-7.5


def relay_units(network: Network) -> tuple[Tensor, Tensor]:
    """The relay's power and noise variance that become 1."""
    if network.relay_power is None:
        return (one := torch.ones_like(network.relay_noise)), one
    return network.relay_power, network.relay_noise


def physical_channels(network: Network) -> tuple[Tensor, Tensor]:
    """Return the uplinks and the downlinks in the network's units."""
    if not network.two_way:
        return network.H, network.G
    relay, antennas = network.H.shape[-2], max(network.topology.tx_antennas)
    H = torch.cat([pad_to(network.H, relay, antennas), pad_to(network.G.mT, relay, antennas)], -3)
    return H, H.mT


def physical_extras(network: Network) -> Extras:
    """The direct links and the errors are in the network's units. The limits are shares, as in unit form."""
    source, relay, blocks = network.source_antenna_power, network.relay_antenna_power, network.relay_block_power
    up, down = network.h_error_variance, network.g_error_variance
    if network.two_way and (up is not None or down is not None):
        zero = torch.zeros_like(network.source_power[..., : len(network.streams)])
        up = down = torch.cat([zero if x is None else x for x in (up, down)], -1)
    source = source if source is None else source / network.source_power.unsqueeze(-1)
    relay, blocks = (x if x is None else x / relay_units(network)[0].unsqueeze(-1) for x in (relay, blocks))
    return Extras(source, relay, network.direct, up, down, blocks)


def unit_channels(network: Network) -> tuple[Tensor, Tensor]:
    """Return the uplinks and the downlinks in unit form."""
    (H, G), (power, noise) = physical_channels(network), relay_units(network)
    up = network.source_power.sqrt() / noise.sqrt().unsqueeze(-1)
    down = power.sqrt().unsqueeze(-1) / network.destination_noise.sqrt()
    return H * up[..., None, None], G * down[..., None, None]


def unit_extras(network: Network) -> Extras:
    extras, (power, noise) = physical_extras(network), relay_units(network)
    direct, up, down = extras.direct, extras.uplink_error, extras.downlink_error
    if direct is not None:
        gains = network.source_power.sqrt().unsqueeze(-2) / network.destination_noise.sqrt().unsqueeze(-1)
        direct = direct * gains[..., None, None]
    return extras._replace(
        direct=direct,
        uplink_error=up if up is None else up / noise.unsqueeze(-1) * network.source_power,
        downlink_error=down if down is None else down / network.destination_noise * power.unsqueeze(-1),
    )


def design_scales(network: Network) -> tuple[Tensor, Tensor, Tensor]:
    """Return the factors that take `B`, `F` and `W` from unit form to physical units."""
    power, noise = relay_units(network)
    B, W = network.source_power.sqrt(), 1 / network.destination_noise.sqrt()
    return B[..., None, None], network.topology.for_relay(power.sqrt() / noise.sqrt()), W[..., None, None]


class ScoredDesign(NamedTuple):
    """A design with its MMSE receivers and their errors `(n, J)`."""

    B: Tensor
    F: Tensor
    W: Tensor
    mse: Tensor


def checked_design(network: Network, **matrices: Any) -> list[Tensor]:
    """Return the named matrices (`B`, `F`, `W`) in the network's type, with their padding cleared."""
    topology, H = network.topology, network.H
    design, batches = [], {"network": network.batch_shape}
    for name, value in matrices.items():
        x, (axes, shape) = as_tensor(name, value), _design_shape(network, name)
        if x.dtype != H.dtype or x.device != H.device:
            x = to_device(x.to(H.dtype), H.device)
        if x.shape[-len(shape) :] != shape:
            raise ValueError(f"{name} must have shape (..., {axes}) = (..., {str(shape)[1:-1]}), got {tuple(x.shape)}")
        batches[name] = x.shape[: -len(shape)]
        if name == "F":
            x = topology.without_padding(x)
        elif topology.padded_users:
            mask = topology.precoder_mask(H.device) if name == "B" else topology.receiver_mask(H.device)
            x = x.where(mask if mask.shape == shape else mask.repeat(1, topology.slots, 1), 0)
        design.append(x)
    broadcast_batches(dict(batches))
    return design


def _design_shape(network: Network, name: str) -> tuple[str, tuple[int, ...]]:
    """The names and the lengths of the axes of one draw's `B`, `F` or `W`."""
    topology = network.topology
    if name == "B":
        return "J, tx antennas, streams", (topology.nodes, max(topology.tx_antennas), max(topology.streams))
    if name == "W":
        rows = max(topology.rx_antennas) * (1 if network.direct is None else topology.slots)
        return "J, rx antennas, streams", (topology.nodes, rows, max(topology.streams))
    size = topology.block_size or network.H.shape[-2]
    return ("blocks, size, size", (len(topology.blocks), size, size)) if topology.blocks else ("Nr, Nr", (size, size))


def checked_weights(network: Network, weights: Any, objective: Objective) -> Tensor:
    """`(..., J)`, in the precision and on the device of the network."""
    if weights is None:
        return torch.ones(network.topology.nodes, dtype=network.source_power.dtype, device=network.H.device)

    def check(values: Tensor) -> None:
        if objective == FUNCTION and (values != 1).any():
            raise ValueError("weights have no meaning for an objective that is a function: apply them inside it")
        if not (values > 0).any(-1).all():
            raise ValueError("weights must have a positive entry in every draw, got all 0")

    values = per_node("weights", weights, network.topology, network.H, zero_allowed=True)
    check_values(check, values)
    return values


@dataclass(frozen=True, eq=False)
class Problem:
    """A flat batch of n finite draws (n >= 1) in unit form: every power limit and every noise variance is 1.

    The task is to minimize `value(mse(B, F))` subject to `|B_j|^2 <= 1` and `|F [H_j B_j]|^2 + |F|^2 <= 1`.

    Attributes:
        H: `(n, J, Nr, tx antennas)`, the uplinks of all senders, zero-padded.
        G: `(n, J, rx antennas, Nr)`, the downlinks of all receivers, zero-padded.
        weights: `(n, J)`, not negative.
        topology: The antennas and streams of each node and whom it decodes, and the kind of relay.
        objective: It equals its name, such as `"max"`, and may be given as that.
        init: A feasible `(B, F)` to start from, if the user gave one.
        backward: One of the solver's `backward_modes`.
        extras: Antenna and block limits, direct links and channel errors, for a solver that `honours` them.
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
        return self.H.shape[0]

    def __getitem__(self, draws: Any) -> "Problem":
        return self.map_tensors(lambda x: x[draws])

    def map_tensors(self, change: Callable[[Tensor], Tensor]) -> "Problem":
        H, G, weights = map(change, (self.H, self.G, self.weights))
        init = self.init and (change(self.init[0]), change(self.init[1]))
        return replace(self, H=H, G=G, weights=weights, init=init, extras=self.extras.map(change))

    def detach(self) -> "Problem":
        return self.map_tensors(Tensor.detach)

    def tensors(self) -> list[Tensor]:
        """In the order in which `map_tensors` meets them."""
        return [self.H, self.G, self.weights, *(self.init or ()), *self.extras.tensors()]

    @cached_property
    def term_count(self) -> int:
        """The number of terms of which the objective is the largest."""
        if self.objective.is_built_in:
            return self.objective.term_count(self.topology)
        return self[:1].unserved_terms().shape[1]

    @cached_property
    def gains(self) -> Tensor:
        """`(n, 2, J)`, without gradient: for each receiver, the energy of its sender's uplink and of its downlink."""
        up, down = energy(self.H.detach()), energy(self.G.detach())
        return torch.stack([up.roll(self.topology.wanted[0], 1) if self.topology.two_way else up, down], 1)

    def link_gains(self) -> Tensor:
        """`(n, links)`, without gradient: the energy of all channels that end on the same noise.

        A passive surface adds no noise, so its two hops are one link. The direct links add to the last.
        """
        totals = (self.gains.prod(1, keepdim=True) if self.topology.passive else self.gains).sum(2)
        if self.extras.direct is not None:
            totals[:, -1] += energy(self.extras.direct.detach()).sum((1, 2))
        return totals

    @cached_property
    def reach(self) -> Tensor:
        """`(n, J)`, without gradient: a bound on what any design can take off each receiver's MSE.

        With the gains `a` and `b` of its two hops, that is `min(a, b, a b)`.
        """
        both = self.gains.prod(1)
        reach = both if self.topology.passive else self.gains.amin(1).minimum(both)
        return reach if self.extras.direct is None else (reach + self._own_direct()) * (2 / self.topology.slots)

    def _own_direct(self) -> Tensor | int:
        direct = self.extras.direct
        return 0 if direct is None else energy(direct.detach().diagonal(dim1=1, dim2=2).movedim(-1, 1))

    @cached_property
    def blocked(self) -> Tensor:
        """`(n, J)`: the receivers with weight whose NMSE no design can lower by `LEAST_REACH`, and whose hops together
        lie over 75 dB below those of the best placed one. So a network is not blocked for being weak as a whole."""
        weak = self.reach < LEAST_REACH * self.topology.stream_counts(self.H.device)
        # A user's own objective has no weights by which to leave a receiver out.
        if self.objective == FUNCTION:
            return torch.zeros_like(weak)
        both = (self.gains.prod(1) + self._own_direct()) * (wanted := self.weights > 0)
        return wanted & weak & (both < _MOST_LAG * both.amax(1, keepdim=True))

    @cached_property
    def least_reach(self) -> float:
        """Of any receiver in any draw. It clears most batches of all doubt about weak users."""
        return float(self.reach.min()) if len(self) else torch.inf

    @cached_property
    def blocked_draws(self) -> int:
        """How many have such a receiver."""
        return 0 if self.least_reach >= LEAST_REACH * max(self.topology.streams) else int(self.blocked.any(1).sum())

    @property
    def needs_gradient(self) -> bool:
        return torch.is_grad_enabled() and any(x.requires_grad for x in self.tensors())

    def in_double(self) -> "Problem":
        """The same problem in complex128, on the host if its device has no such type."""
        problem = self.map_tensors(to_double)
        if problem.init is None or self.H.dtype == problem.H.dtype:
            return problem
        return replace(problem, init=problem.feasible(*problem.init))

    def quieter(self, amplitude: float) -> "Problem":
        """The same with every channel to the receivers scaled."""
        direct, errors = self.extras.direct, self.extras.downlink_error
        extras = self.extras._replace(
            direct=direct if direct is None else direct * amplitude,
            downlink_error=errors if errors is None else errors * amplitude**2,
        )
        return replace(self, G=self.G * amplitude, extras=extras)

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
        if max(self.topology.streams) == 1:
            E = design.mse.to(design.mse.dtype.to_complex())[..., None, None]
        else:
            heard = exact_reception(self.H, self.G, design.B, design.F, self.topology, self.extras)
            E = to_device(heard.error_covariance(heard.mmse_receivers()), self.H.device)
        return self.objective.from_covariances(E, self.weights, self.topology).amax(1)

    def unserved_terms(self) -> Tensor:
        """`(n, terms)`: the objective's terms when nothing gets through."""
        nothing = identity(max(self.topology.streams), self.H).repeat(len(self), self.topology.nodes, 1, 1)
        return self.objective.from_covariances(nothing, self.weights, self.topology)

    def feasible(self, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        """Clear the padding of `B`, scale down the sources past a limit, and scale `F` up or down to its tightest.

        In full duplex `F` is only scaled down, and a passive one becomes the nearest that is lossless.
        """
        return make_feasible(self.H, B, F, self.topology, self.extras)


def unit_problem(network: Network, weights: Tensor, objective: Objective, backward: str) -> Problem:
    """The problem of a network with one batch axis, without a start."""
    return Problem(*unit_channels(network), weights, network.topology, objective, None, backward, unit_extras(network))
