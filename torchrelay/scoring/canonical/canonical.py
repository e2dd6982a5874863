"""`canonical`: turning a solution's `B`, `F` and `W` together."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchrelay.model.design import checked_design
from torchrelay.model.network import Network, check_network
from torchrelay.model.signal import receive
from torchrelay.model.solution import Solution
from torchrelay.model.status import Status
from torchrelay.model.unit_form import design_scales, unit_channels
from torchrelay.scoring.canonical.turns import mode_turns, relay_phase, stream_turns
from torchrelay.utils.batches import broadcast_batches, finite_draws, flatten_batch, for_draws
from torchrelay.utils.checks import check_choice
from torchrelay.utils.tensors import energy

# Eigenvalues that differ by less than this part of themselves are equal but for the rounding of the design.
_TIED = {torch.complex64: 1e-5, torch.complex128: 1e-10}
_MOST_MATRICES = 2**14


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
    # Where the solver left out the design's gradient, the network's own part of it would be wrong alone.
    withheld = solution.mse.requires_grad and not (solution.B.requires_grad or solution.F.requires_grad)
    reliable = solution.gradient_reliable.to(valid.device).flatten()
    flat = flat.map_tensors(
        lambda x, _: x.detach() if withheld else torch.where(for_draws(reliable, x), x, x.detach())
    ).map_tensors(lambda x, _: _in_double(x, valid))

    size = max(1, _MOST_MATRICES // network.topology.nodes)
    slabs = []
    for first in range(0, len(flat), size):
        draws = slice(first, first + size)
        B, F, W = (_in_double(x[draws], valid[draws]) for x in design)
        slabs.append(_turned(flat[draws], B, F, W, streams == "equal", _TIED[_coarser(network.H, solution.B)]))
    B, F, W = (
        torch.where(for_draws(valid, old), torch.cat(new).to(old.dtype), old).reshape(batch + old.shape[1:])
        for old, *new in zip(design, *slabs, strict=True)
    )
    if unusable := int((designed & ~valid).sum()):
        message = f"{unusable} of {len(flat)} draws hold NaN or infinity: their designs stay as they are"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return replace(solution, B=B.to(solution.B), F=F.to(solution.F), W=W.to(solution.W))


def _coarser(first: Tensor, second: Tensor) -> torch.dtype:
    return torch.complex128 if first.dtype == second.dtype == torch.complex128 else torch.complex64


def _in_double(x: Tensor, valid: Tensor) -> Tensor:
    """`x` in double precision, with ones in the draws that are not valid."""
    return torch.where(for_draws(valid, x), x, 1).to(torch.promote_types(x.dtype, torch.float64))


def _turned(
    network: Network, B: Tensor, F: Tensor, W: Tensor, equal: bool, tolerance: float
) -> tuple[Tensor, Tensor, Tensor]:
    topology = network.topology
    errors = _error_covariance(network, B, F)
    turns = stream_turns(B, errors.roll(topology.wanted[0], 1), topology, equal, tolerance)
    F, W = _with_fixed_phases(network, B, F, W, tolerance)
    return B @ turns, F, W @ turns.roll(topology.wanted[0], 1)


def _with_fixed_phases(network: Network, B: Tensor, F: Tensor, W: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """`F` is free by one phase. Where it serves a single receiver, it is free by one for each mode of that downlink."""
    phase = relay_phase(F)
    F, W = phase * F, phase.unsqueeze(1) * W
    H, G = unit_channels(network)
    # The energy that reaches the relay limits what it can take off a receiver's error.
    served = (energy(H @ (B / design_scales(network)[0])) > tolerance / 100).roll(network.topology.wanted[0], 1)
    served = (served & (served.sum(1, keepdim=True) == 1))[..., None, None]
    turned, turn = mode_turns(F, (G * served).sum(1))
    return torch.where(served.any(1), turned, F), torch.where(served, turn.unsqueeze(1) @ W, W)


def _error_covariance(network: Network, B: Tensor, F: Tensor) -> Tensor:
    (H, G), (B_scale, F_scale, _) = unit_channels(network), design_scales(network)
    B, F = B / B_scale, F / F_scale
    W, _ = receive(H, G, B, F, network.topology)
    gain = W.mH @ G @ F.unsqueeze(1) @ (H @ B).roll(network.topology.wanted[0], 1)
    return torch.eye(B.shape[-1], dtype=B.dtype, device=B.device) - gain
