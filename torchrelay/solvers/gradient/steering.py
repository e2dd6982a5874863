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

Under a limit for each antenna, each one is then scaled to its power in `V`. That disturbs the nulls, but leaves the
search one stiff direction for each antenna where it had two for each null.

Names and stages are as in `general_errors.py`.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import side_by_side
from torchrelay.solvers.gradient.general_errors import reflection
from torchrelay.utils.linalg import identity, inverse
from torchrelay.utils.tensors import product


def is_steered(problem: Problem) -> bool:
    """Whether there is a null for a precoder to keep."""
    return problem.topology.passive and problem.topology.nodes > 1 and max(problem.topology.tx_antennas) > 1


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
    L = _leaks(A, U)
    damped = _damping(L)
    Y = damped(V)
    B, through_senders = _with_powers_of(V, Y, (2, 3))
    if limited := problem.extras.source_antenna_power is not None:
        B, through_antennas = _with_powers_of(V, B, (1, 3) if problem.topology.base_station else (3,))

    def gradient(dB: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        dV_for_antennas, dB = through_antennas(dB) if limited else (0, dB)
        dV_for_senders, dY = through_senders(dB)
        X = damped(dY)
        dL = -product(L @ X, Y.mH) - product(L @ Y, X.mH)
        dL = dL.unflatten(2, (U.shape[1], -1)).transpose(1, 2)
        dT = through_surface(through_channels(product(U.unsqueeze(2), dL)))
        return X + dV_for_senders + dV_for_antennas, dT, side_by_side(A) @ side_by_side(dL).mH

    return B, gradient


def unsteered(problem: Problem, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
    """The `V` and `U` of a design. `U` has its MMSE receivers, with the power of a dual uplink.

    Under antenna limits `U` is 0, for which `V = B`: no other `V` is known that has the same power at each antenna.
    """
    W = problem.scored(B, F).W.to(B.dtype)
    if problem.extras.source_antenna_power is not None:
        return B, torch.zeros_like(W)
    U = _with_powers_of(B, W, (1, 2, 3))[0]
    L = _leaks(total_channels(problem, F)[0], U)
    return _with_powers_of(B, B + L.mH @ (L @ B), (2, 3))[0], U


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


def _with_powers_of(V: Tensor, Y: Tensor, axes: tuple[int, ...]) -> tuple[Tensor, Callable[[Tensor], Any]]:
    """`Y` scaled to the energies of `V` over these axes, with the gradients in both."""
    least = torch.finfo(V.real.dtype).tiny ** 0.5
    power = _inners(V, V, axes) + least**1.5
    c = (power / (_inners(Y, Y, axes) + least)).sqrt()
    B = c * Y

    def gradient(dB: Tensor) -> tuple[Tensor, Tensor]:
        price = _inners(dB, B, axes) / power
        return price * V, c * (dB - price * B)

    return B, gradient


def _inners(a: Tensor, b: Tensor, axes: tuple[int, ...]) -> Tensor:
    return (a.conj() * b).real.sum(axes, keepdim=True)
