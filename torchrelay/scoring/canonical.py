"""One choice among the designs that have the same errors and powers."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.network import Network, check_network
from torchrelay.model.problem import checked_design, design_scales, unit_channels, unit_extras
from torchrelay.model.solution import Solution, Status
from torchrelay.model.topology import Topology
from torchrelay.scoring.metrics import error_covariance
from torchrelay.utils.checks import check_choice
from torchrelay.utils.devices import to_device, to_double
from torchrelay.utils.linalg import MOST_MATRICES
from torchrelay.utils.tensors import broadcast_batches, energy, finite_draws, flatten_batch, for_draws, normalized
from torchrelay.utils.transforms import check_values, has_gradient, uncompiled
from torchrelay.utils.warnings import InvalidDrawWarning, warn

# Errors that differ by less than this part of themselves are equal but for the rounding of the design.
_TIED = {torch.complex64: 1e-5, torch.complex128: 1e-10}


@uncompiled
def canonical(network: Network, solution: Solution, streams: str = "equal") -> Solution:
    """Return the equivalent solution in a fixed form: the same errors and powers, and one answer for all equivalents.

    No mean squared error (MSE) changes when a precoder is multiplied by a unitary matrix, or the relay matrix by a
    phase, and a solver returns whichever its search ended on. The canonical design is a function of the channels
    instead, continuous almost everywhere, and differentiable wherever it is unique. `W` is turned to match.

    The phases of `F` and of each diagonal stream make their inner products with fixed references real and positive.
    With only one sender, `F` has a free phase for each singular vector of the downlink. Those are fixed too, unless
    the relay has antenna limits or blocks, since they move power between its antennas. In full duplex with direct
    links, the phase of `F` is part of the design and stays.

    The result jumps where two of a user's diagonal errors cross, or where such an inner product is zero. Where errors
    are equal, as with identity channels, a fixed rule breaks the tie and the gradient is finite. Designs whose errors
    or powers differ stay different, such as two optima in which a sender uses different parts of its power.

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
    design = [flatten_batch(x, own, batch) for x, own in zip(given, (3, network.topology.relay_axes, 3), strict=True)]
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
        warn(InvalidDrawWarning(message))


def _turned(
    network: Network, B: Tensor, F: Tensor, W: Tensor, equal: bool, tolerance: float
) -> tuple[Tensor, Tensor, Tensor]:
    topology, partner = network.topology, network.topology.wanted[0]
    turns = stream_turns(B, error_covariance(network, B, F).roll(partner, 1), topology, equal, tolerance)
    # With direct links, the lower rows of W take the first slot, which F does not touch.
    relayed, direct = W.tensor_split([max(topology.rx_antennas)], -2)
    free = not topology.full_duplex or network.direct is None
    if free:
        phase = relay_phase(topology.as_blocks(F).flatten(1, 2))
        F, relayed = topology.for_relay(phase.flatten()) * F, phase.unsqueeze(1) * relayed
    if free and network.relay_antenna_power is None and not topology.blocks:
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


# A downlink's squared singular values count as zero this far below their sum, and as equal this close to each other.
_NO_MODE, _TIED_MODES = 1e-8, 1e-10


def stream_turns(B: Tensor, errors: Tensor, topology: Topology, equal: bool, tolerance: float) -> Tensor:
    """`(..., J, s, s)`, the unitary factor for each precoder, from the error covariance of each sender's streams."""
    antennas, width = B.shape[-2:]
    index = torch.arange(width, dtype=torch.float64, device=B.device)
    counts = index.new_tensor(topology.streams).view(-1, 1, 1)
    real = (index < counts) & (index.unsqueeze(-1) < counts)
    # No error exceeds 1, so this keeps the padding last. Among tied streams, those on the first antennas go first.
    errors = torch.where(real, errors, torch.diag(2 + index))
    graded = normalized(B) * torch.arange(1, antennas + 1, dtype=index.dtype, device=B.device).rsqrt().unsqueeze(-1)
    turns = eigenbasis(errors, -graded.mH @ graded, tolerance) * real
    turns = turns * _undo_phase(_reference(antennas, 1, B).mH @ normalized(B) @ turns)
    if not equal:
        return turns
    return turns @ (torch.exp(-2j * math.pi * index.outer(index) / counts) * real / counts.sqrt())


def relay_phase(F: Tensor) -> Tensor:
    """`(..., 1, 1)`, the factor that fixes the phase of `F`."""
    return _undo_phase((_reference(F.shape[-2], F.shape[-1], F).conj() * normalized(F)).sum((-2, -1), keepdim=True))


def mode_turns(F: Tensor, G: Tensor) -> tuple[Tensor, Tensor]:
    """Fix the phase of `F` on each singular vector of one downlink `G`, `(..., antennas, Nr)`.

    Return the new `F`, and the unitary matrix by which it turns what that receiver gets.
    """
    G, size = normalized(G), F.shape[-1]
    order = torch.diag(torch.linspace(0, 1, G.shape[-2], dtype=torch.float64, device=G.device)).to(G.dtype)
    left = eigenbasis(G @ G.mH, order, _TIED_MODES)
    right = left.mH @ G
    gains = energy(right.unsqueeze(-1)).unsqueeze(-1)
    right = right * gains.clamp_min(_NO_MODE).rsqrt()
    phases = _undo_phase((right @ normalized(F) * (right @ _reference(size, size, F)).conj()).sum(-1, keepdim=True))
    # What the receiver does not hear turns with its strongest mode.
    rest = phases[..., -1:, :]
    phases = torch.where(gains > _NO_MODE, phases, rest)
    return rest * F + right.mH @ ((phases - rest) * right @ F), left @ (phases * left.mH)


def _reference(rows: int, columns: int, like: Tensor) -> Tensor:
    """A fixed matrix that starts with 1. Its phases are irrational, so that no regular design is orthogonal to it."""
    row, column = (torch.arange(count, dtype=torch.float64, device=like.device) for count in (rows, columns))
    return torch.exp(1j * (row.unsqueeze(-1) + math.sqrt(2) * column).square())


def _undo_phase(z: Tensor) -> Tensor:
    """The factor of size 1 that makes `z` real and positive; 1 where `z` vanishes."""
    return torch.where(z.abs() > 1e-100, z, 1).sgn().conj()


def eigenbasis(matrix: Tensor, tie_break: Tensor, tolerance: float) -> Tensor:
    """The eigenvectors of a positive semidefinite `matrix`, by rising eigenvalue, with arbitrary phases.

    Eigenvalues within a relative `tolerance` of each other are tied. In their eigenspace the vectors are those of the
    Hermitian `tie_break`, whose norm is at most 1, and no gradient turns them into each other.
    """
    values, basis = torch.linalg.eigh(matrix.detach())
    least_gap = tolerance * values[..., 1:].abs() + 1e-100
    gaps = values.diff()
    cluster = _running_sum((gaps > least_gap).to(values.dtype))
    tied = cluster.unsqueeze(-1) == cluster.unsqueeze(-2)
    within = torch.where(tied, basis.mH @ tie_break.detach() @ basis, 0)
    basis = basis @ torch.linalg.eigh(within + torch.diag_embed(3 * cluster)).eigenvectors

    # In this basis, with ties moved apart, the eigenvectors are the identity. They serve to carry the derivatives.
    turned = basis.mH @ matrix @ basis
    apart = ~tied | torch.eye(tied.shape[-1], dtype=torch.bool, device=tied.device)
    spread = torch.diag_embed(_running_sum(gaps.maximum(least_gap)))
    identity = torch.linalg.eigh(spread + torch.where(apart, turned - turned.detach(), 0)).eigenvectors
    return basis @ (identity * identity.diagonal(dim1=-2, dim2=-1).sgn().conj().unsqueeze(-2))


def _running_sum(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x, (1, 0)).cumsum(-1)
