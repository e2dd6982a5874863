"""Precoders that follow a passive surface, and the analytic gradient through them.

Near zero forcing, a small turn of the phases must be matched by a change of the precoders. As variables of their own
they would crawl along a narrow valley, so they are written relative to the total channels `A_kj = G_k F H_j + D_kj`:

    L_j = [U_k^H A_kj]  for all k other than j      what sender j leaks into the receive directions `U_k`
    Y_j = (I + L_j^H L_j)^-1 V_j
    B_j = Y_j |V_j| / |Y_j|

So `B_j` keeps its nulls as `F` and `U` change, and has the power of `V_j`. No design is lost, since any `U` leaves a
`V` for each `B`. The length of `U_k` says how much receiver k is spared: 0 for one that is given up, and its power in
the dual uplink where `V_j` is the matched filter. That is the form of the optimal precoders in E. Bjornson, M.
Bengtsson and B. Ottersten, "Optimal multiuser transmit beamforming: a difficult problem with a simple solution
structure", IEEE Signal Processing Magazine 31, 2014.

Names and stages are as in `general_errors.py`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import side_by_side
from torchrelay.solvers.gradient.general_errors import reflection
from torchrelay.utils.linalg import identity, inverse
from torchrelay.utils.tensors import energy, product


def is_steered(problem: Problem) -> bool:
    """Whether there is a null to keep. A limit for each antenna would be no sum of squares of `V`."""
    topology = problem.topology
    can_null = topology.nodes > 1 and max(topology.tx_antennas) > 1
    return topology.passive and can_null and problem.extras.source_antenna_power is None


def total_channels(problem: Problem, F: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """`A`, `(n, receivers, senders, rx antennas, tx antennas)`, with the gradient in the blocks of `F`."""
    topology, direct = problem.topology, problem.extras.direct
    H, Gt = topology.in_blocks(side_by_side(problem.H)), topology.in_blocks(problem.G.flatten(1, 2).mT)
    A = Gt.flatten(1, 2).mT @ product(F, H).flatten(1, 2)
    A = A.unflatten(2, (topology.nodes, -1)).unflatten(1, (topology.nodes, -1)).transpose(2, 3)

    def gradient(dA: Tensor) -> Tensor:
        dpaths = H.flatten(1, 2).conj() @ side_by_side(dA).flatten(1, 2).mT
        if F.shape[-1] == 1:
            return (Gt.conj() * dpaths.view_as(Gt)).sum(-1, keepdim=True)
        return Gt.conj() @ dpaths.view_as(Gt).mT

    return A if direct is None else A + direct, gradient


def steered(
    problem: Problem, V: Tensor, T: Tensor, U: Tensor
) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]]:
    """`B`, with the gradients in `V`, `T` and `U`."""
    F, through_surface = reflection(problem.topology, T)
    A, through_channels = total_channels(problem, F)
    L, least = _leaks(A, U), torch.finfo(V.real.dtype).tiny ** 0.5
    damped = _damping(L)
    Y, power = damped(V), energy(V)[..., None, None] + least**1.5
    c = (power / (energy(Y)[..., None, None] + least)).sqrt()
    B = c * Y

    def gradient(dB: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        price = (dB.conj() * B).real.sum((-2, -1), keepdim=True) / power
        X = damped(c * (dB - price * B))
        dL = -product(L @ X, Y.mH) - product(L @ Y, X.mH)
        dL = dL.unflatten(2, (U.shape[1], -1)).transpose(1, 2)
        dT = through_surface(through_channels(product(U.unsqueeze(2), dL)))
        return X + price * V, dT, side_by_side(A) @ side_by_side(dL).mH

    return B, gradient


def unsteered(problem: Problem, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
    """The `V` and `U` of a design. `U` has its MMSE receivers, with the power of a dual uplink."""
    W = problem.scored(B, F).W.to(B.dtype)
    U = _with_energy(W, energy(W).sum(1, keepdim=True), energy(B).sum(1, keepdim=True))
    L = _leaks(total_channels(problem, F)[0], U)
    V = B + L.mH @ (L @ B)
    return _with_energy(V, energy(V), energy(B)), U


def _leaks(A: Tensor, U: Tensor) -> Tensor:
    """`(n, senders, all streams, tx antennas)`, with zeros for the sender's own streams."""
    others = 1 - identity(A.shape[1], A.real)[..., None, None]
    return (product(U.mH.unsqueeze(2), A) * others).transpose(1, 2).flatten(2, 3)


def _damping(L: Tensor) -> Callable[[Tensor], Tensor]:
    """The product with `(I + L^H L)^-1`, by way of the smaller Gram matrix."""
    if L.shape[-2] > L.shape[-1]:
        inverted = inverse(L.mH @ L + identity(L.shape[-1], L))
        return lambda V: inverted @ V
    inverted = inverse(L @ L.mH + identity(L.shape[-2], L))
    return lambda V: V - L.mH @ (inverted @ (L @ V))


def _with_energy(X: Tensor, present: Tensor, wanted: Tensor) -> Tensor:
    least = torch.finfo(wanted.dtype).tiny ** 0.5
    return X * ((wanted + least**1.5) / (present + least)).sqrt()[..., None, None]
