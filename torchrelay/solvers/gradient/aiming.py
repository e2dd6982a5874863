"""Informed starts for a passive surface: phases and beams that raise each pair's own gain, whatever the interference.

A sweep takes one step of orthogonal iteration for the beams at both ends of each pair's total channel, and then turns
the surface so that its paths along those beams add up in phase. For one stream both steps are exact. Source:
Q. Wu and R. Zhang, "Intelligent reflecting surface enhanced wireless network: joint active and passive beamforming
design", IEEE GLOBECOM, 2018.
"""

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import row_energies
from torchrelay.solvers.gradient.general_errors import orthonormalized
from torchrelay.solvers.gradient.steering import total_channels
from torchrelay.utils.linalg import gram_schmidt, identity
from torchrelay.utils.tensors import energy, normalized, product

SWEEPS = 4
SHIFT = 1.01
"""Of the power iteration that turns a block, over the block's pull. Above 1, no step can cancel a column."""


def aimed(problem: Problem, priorities: Tensor, V: Tensor, T: Tensor, *U: Tensor) -> tuple[Tensor, ...]:
    """Turn a start's matrices, and keep the power of each stream. `priorities`, `(n, J)`, weigh the pairs.

    `T` has orthonormal columns. For a single term the sweeps raise the sum of the pairs' gains, and for several that
    of their logarithms.
    """
    topology, least = problem.topology, torch.finfo(priorities.dtype).tiny ** 0.5
    own = identity(topology.nodes, priorities)[..., None, None]
    sending, hearing = V, V
    for sweep in range(SWEEPS + 1):
        A, through_channels = total_channels(problem, product(T, T.mT))
        A = A.diagonal(dim1=1, dim2=2).movedim(-1, 1)
        hearing = gram_schmidt(A @ sending)
        matched = A.mH @ hearing
        sending = gram_schmidt(matched).where(energy(matched)[..., None, None] > 0, gram_schmidt(sending))
        if sweep == SWEEPS:
            break
        gains = (energy(matched) + least).sqrt()
        weights = priorities * (gains if problem.term_count == 1 else 1 / gains)
        wanted = own * (weights[..., None, None] * product(hearing, sending.mH)).unsqueeze(1)
        pull = through_channels(_in_phase(wanted, problem.extras.direct))
        pull = normalized(pull + pull.mT)
        T = orthonormalized(topology, SHIFT * T + product(pull, T.conj()))[0]
    return _as_long(sending, V), T, *(_as_long(hearing, given) for given in U)


def _in_phase(wanted: Tensor, direct: Tensor | None) -> Tensor:
    """Turn all paths by the one angle at which they add to the direct links. The sweeps alone would creep there."""
    if direct is None:
        return wanted
    overlap = (wanted.conj() * direct).sum((1, 2, 3, 4), keepdim=True)
    return wanted * overlap.where(overlap != 0, 1).sgn()


def _as_long(directions: Tensor, like: Tensor) -> Tensor:
    return directions * row_energies(like.mT).sqrt().unsqueeze(-2)
