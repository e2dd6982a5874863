"""The rules that choose a basis for each sender's streams, and the phases of the relay matrix."""

import math

import torch
from torch import Tensor

from torchrelay.model.topology import Topology
from torchrelay.scoring.canonical.eigenbasis import eigenbasis
from torchrelay.utils.tensors import energy, normalized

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
    size = F.shape[-1]
    return _undo_phase((_reference(size, size, F).conj() * normalized(F)).sum((-2, -1), keepdim=True))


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
