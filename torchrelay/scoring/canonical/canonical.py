"""`canonical`: turning a solution's `B`, `F` and `W` together."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.design import checked_design
from torchrelay.model.network import Network, check_network
from torchrelay.model.solution import Solution
from torchrelay.model.status import Status
from torchrelay.model.unit_form import design_scales, unit_channels, unit_extras
from torchrelay.scoring.canonical.turns import mode_turns, relay_phase, stream_turns
from torchrelay.scoring.mse import error_covariance
from torchrelay.utils.batches import broadcast_batches, finite_draws, flatten_batch, for_draws
from torchrelay.utils.checks import check_choice
from torchrelay.utils.devices import to_device, to_double
from torchrelay.utils.linalg import MOST_MATRICES
from torchrelay.utils.tensors import energy
from torchrelay.utils.transforms import caller_level, check_values, has_gradient, uncompiled

# Errors that differ by less than this part of themselves are equal but for the rounding of the design.
_TIED = {torch.complex64: 1e-5, torch.complex128: 1e-10}


@uncompiled
def canonical(network: Network, solution: Solution, streams: str = "equal") -> Solution:
    """Return the equivalent solution in a fixed form: the same errors and powers, and one answer for all equivalents.

    No mean squared error (MSE) changes when a precoder is multiplied by a unitary matrix, or the relay matrix by a
    phase, and a solver returns whichever its search ended on. The canonical design is a function of the channels
    instead, continuous almost everywhere, and differentiable wherever it is unique. `W` is turned to match.

    Args:
        network: The network that the solution was designed for.
        solution: What `solve` returned. A draw that holds NaN or infinity comes back as it is.
        streams: `"diagonal"` makes the errors of a user's streams uncorrelated, with the smallest first. `"equal"`
            turns that by the discrete Fourier transform, so that a user's streams share one MSE.

    >>> import torchrelay as tr
    >>> H, G = tr.rayleigh(4, pairs=2, source_antennas=2, relay_antennas=4, destination_antennas=2)
    >>> network = tr.Network(H, G, source_power=10, relay_power=100)
    >>> solution = canonical(network, tr.solve(network))
    >>> torch.allclose(tr.mse(network, solution.B, solution.F, solution.W), solution.mse)
    True
    """
    check_network(network)
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a torchrelay.Solution, got {type(solution).__name__}")
    check_choice("streams", streams, ("equal", "diagonal"))
    given = checked_design(network, B=solution.B, F=solution.F, W=solution.W)
    batch = solution.status.shape
    if broadcast_batches({"network": network.batch_shape, "solution": batch}) != batch:
        raise ValueError(
            f"the solution must have a design for each draw of the network {tuple(network.batch_shape)}, "
            f"got the batch axes {tuple(batch)}"
        )
    if not batch.numel():
        return solution

    flat = network.flattened(batch)
    design = [flatten_batch(x, own, batch) for x, own in zip(given, (3, 2, 3), strict=True)]
    designed = solution.status.to(flat.H.device).flatten() != Status.INVALID_INPUT
    valid = designed & finite_draws(*flat.tensors(), *design)
    check_values(_warn_of_unusable_draws, designed & ~valid)
    # Where the solver left out the design's gradient, the network's own part of it would be wrong alone.
    withheld = has_gradient(solution.mse) and not (has_gradient(solution.B) or has_gradient(solution.F))
    reliable = solution.gradient_reliable.to(valid.device).flatten()
    flat = flat.detach() if withheld else flat.map_tensors(lambda x, _: x.where(for_draws(reliable, x), x.detach()))

    def exact(x: Tensor, _: int = 0) -> Tensor:
        return to_double(x.where(for_draws(valid, x), 1))

    flat, (B, F, W) = flat.map_tensors(exact), map(exact, design)
    tolerance = max(_TIED[network.H.dtype], _TIED.get(solution.B.dtype, 0))
    size = MOST_MATRICES // network.topology.nodes
    slabs = [
        _turned(flat[draws], B[draws], F[draws], W[draws], streams == "equal", tolerance)
        for draws in (slice(first, first + size) for first in range(0, len(flat), size))
    ]
    fields: dict[str, Any] = {}
    for name, old, *parts in zip("BFW", design, *slabs, strict=True):
        new = to_device(torch.cat(parts).to(old.dtype), old.device).where(for_draws(valid, old), old)
        fields[name] = new.reshape(batch + old.shape[1:]).to(getattr(solution, name))
    return replace(solution, **fields)


def _warn_of_unusable_draws(unusable: Tensor) -> None:
    if count := int(unusable.sum()):
        message = f"{count} of {unusable.numel()} draws hold NaN or infinity: their designs stay as they are"
        warnings.warn(message, RuntimeWarning, stacklevel=caller_level())


def _turned(
    network: Network, B: Tensor, F: Tensor, W: Tensor, equal: bool, tolerance: float
) -> tuple[Tensor, Tensor, Tensor]:
    topology, partner = network.topology, network.topology.wanted[0]
    turns = stream_turns(B, error_covariance(network, B, F).roll(partner, 1), topology, equal, tolerance)
    # With direct links, the lower rows of W take the first slot, which F does not touch.
    relayed, direct = W.tensor_split([max(topology.rx_antennas)], -2)
    phase = relay_phase(F)
    F, relayed = phase * F, phase.unsqueeze(1) * relayed
    if network.relay_antenna_power is None:
        # A relay that serves a single receiver has a free phase for each mode, but those move power between antennas.
        served = _lone_sender(network, B, tolerance / 100).roll(partner, 1)[..., None, None]
        turned, turn = mode_turns(F, (unit_channels(network)[1] * served).sum(1))
        F, relayed = turned.where(served.any(1), F), (turn.unsqueeze(1) @ relayed).where(served, relayed)
    return B @ turns, F, torch.cat([relayed, direct], -2) @ turns.roll(partner, 1)


def _lone_sender(network: Network, B: Tensor, least: float) -> Tensor:
    """`(n, J)`: true if no other sender's signal arrives anywhere with a signal-to-noise ratio above `least`."""
    B, direct = B / design_scales(network)[0], unit_extras(network).direct
    arriving = energy(unit_channels(network)[0] @ B)
    sending = (arriving if direct is None else arriving + energy(direct @ B.unsqueeze(1)).sum(1)) > least
    return sending & (sending.sum(1, keepdim=True) == 1)
