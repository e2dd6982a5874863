"""Each user's error covariance as a function of the general variables, and its analytic gradient.

The variables are the precoders `B` and a matrix `T` for each block of the relay, which `S` reaches:

    amplifying   F = diag(c) T P     P = (S^H S + rho I)^-1 S^H, the block's MMSE filters; or 1 for a single antenna
    passive      F = U U^T           U has the columns of `T`, orthonormalized

A block gains nothing by forwarding noise from outside the span of its signals, so `P` loses no design that matters,
and it lets the relay follow each change of a precoder at once. `c` gives each antenna the energy of its row of `T` as
its power. Every symmetric unitary matrix is some `U U^T` (Takagi's factorization).

Each stage returns its results with the map that takes gradients in them back to its arguments. A name `dA` is the
gradient in `A`, as autograd defines it. All is differentiable once more.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import reception_of, relay_noise, row_energies, side_by_side
from torchrelay.model.topology import Topology
from torchrelay.utils.linalg import identity, inverse
from torchrelay.utils.tensors import energy, product


class Sent(NamedTuple):
    """The blocks of `F S` and of `F`, or gradients in them, each `(n, blocks, size, columns)`."""

    signals: Tensor
    F: Tensor


def relay_columns(topology: Topology) -> int:
    """Those of each block's `T`."""
    size = topology.block_size
    return size if size and (topology.passive or size == 1) else topology.nodes * max(topology.streams)


def error_covariances(
    problem: Problem, H: Tensor, Gt: Tensor, B: Tensor, T: Tensor
) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, Tensor]]]:
    """`E`, and the map from Hermitian `M` to the gradients of `sum_k tr(M_k E_k)` in `B` and `T`.

    `H`, `(n, J, blocks * inputs, tx antennas)`, and `Gt`, as in `reception_of`, are the channels in blocks.
    """
    sent, through_relay = relayed(problem, H, B, T)
    E, through_receivers = _received(problem, Gt, B, sent)

    def gradient(M: Tensor) -> tuple[Tensor, Tensor]:
        dsent, dB, dnoises = through_receivers(M)
        dT, dS, dnoise = through_relay(dsent)
        dB = dB + H.mH @ _by_sender(dS.flatten(1, 2), B)
        if problem.extras.uplink_error is not None:
            counted = problem.topology.heard(B.device)[:, 0, :: B.shape[-1]]
            dstray = (dnoises.unsqueeze(-1) * counted).sum(1) + dnoise
            dB = dB + B * (2 * dstray * problem.extras.uplink_error)[..., None, None]
        return dB, dT

    return E, gradient


def relayed(problem: Problem, H: Tensor, B: Tensor, T: Tensor) -> tuple[Sent, Callable[[Sent], Any]]:
    """What the relay sends. The gradients are in `T`, `S` and the noise at the relay."""
    S = side_by_side(H @ B).unflatten(1, (T.shape[1], -1))
    if problem.topology.passive:
        return _reflected(problem, S, T)
    noise = relay_noise(B, problem.topology, problem.extras)
    noise = noise.unsqueeze(-1) if isinstance(noise, Tensor) else noise
    P, through_filters = block_filters(problem, S)
    raw, least = product(T, P), torch.finfo(B.real.dtype).tiny ** 0.5
    signals, wanted = product(raw, S), row_energies(T) + least**1.5
    c = (wanted / (row_energies(signals) + noise * row_energies(raw) + least)).sqrt().unsqueeze(-1)
    sent = Sent(c * signals, c * raw)

    def gradient(d: Sent) -> tuple[Tensor, Tensor, Tensor]:
        price = (_row_inners(d.signals, sent.signals) + _row_inners(d.F, sent.F)) / wanted
        dsignals = c * (d.signals - price.unsqueeze(-1) * sent.signals)
        draw = c * (d.F - (price * noise).unsqueeze(-1) * sent.F) + _product_of_rows(dsignals, S)
        dS = product(raw.mH, dsignals) + through_filters(product(T.mH, draw))
        dnoise = -0.5 * (price * row_energies(sent.F)).sum((1, 2)).unsqueeze(1)
        return product(draw, P.mH) + price.unsqueeze(-1) * T, dS, dnoise

    return sent, gradient


def block_filters(problem: Problem, S: Tensor) -> tuple[Tensor, Callable[[Tensor], Any]]:
    """`P`, with the gradient in `S`. `rho` is the noise at the relay when all sources are at full power."""
    if problem.topology.block_size == 1:
        return torch.ones_like(S[..., :1]), lambda _: 0
    errors, wide = problem.extras.uplink_error, S.shape[-2] < S.shape[-1]
    rho = 1 if errors is None else (1 + errors.sum(-1)).view(-1, 1, 1, 1)
    # The smaller Gram matrix is the better conditioned.
    A = S if wide else S.mH
    inverted = inverse(A @ A.mH + rho * identity(A.shape[-2], A))
    filters = inverted @ A

    def gradient(dP: Tensor) -> Tensor:
        K = inverted @ (dP.mH if wide else dP)
        Q = K @ filters.mH
        dA = K - (Q + Q.mH) @ A
        return dA if wide else dA.mH

    return filters.mH if wide else filters, gradient


def orthonormalized(topology: Topology, T: Tensor) -> tuple[Tensor, Tensor]:
    """`U`, zero on the padding, and the inverse of the Cholesky factor of `T^H T`."""
    T, padding = topology.without_padding(T), ~topology.block_mask(T.device)
    root = _inverse_cholesky(product(T.mH, T) + torch.diag_embed(padding))
    return product(T, root.mH), root


def takagi_factor(topology: Topology, F: Tensor) -> Tensor:
    """The `U` of a lossless `F`. For any `A`, the columns of `A + F conj(A)` are its own, mixed by a real matrix."""
    turns = torch.polar(*F.real.new_tensor([[1, 1, 1], [0, 1, 2]])).view(3, 1, 1, 1, 1)
    T = turns * identity(F.shape[-1], F) + F * turns.conj()
    _, root = orthonormalized(topology, T)
    best = energy(root).nan_to_num(torch.inf).argmin(0)[None, ..., None, None]
    return orthonormalized(topology, T.take_along_dim(best, 0)[0])[0]


def reflection(topology: Topology, T: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The blocks of a passive `F`, with the gradient in `T`."""
    U, root = orthonormalized(topology, T)

    def gradient(dF: Tensor) -> Tensor:
        turn = product(U.mH, product(dF + dF.mT, U.conj()))
        turn = turn - turn.mH
        return product(U, product(turn.tril() + turn.tril(-1), root)) / 2

    return product(U, U.mT), gradient


def _reflected(problem: Problem, S: Tensor, T: Tensor) -> tuple[Sent, Callable[[Sent], Any]]:
    F, through_surface = reflection(problem.topology, T)

    def gradient(d: Sent) -> tuple[Tensor, Tensor, int]:
        return through_surface(d.F + _product_of_rows(d.signals, S)), product(F.mH, d.signals), 0

    return Sent(product(F, S), F), gradient


def _received(problem: Problem, Gt: Tensor, B: Tensor, sent: Sent) -> tuple[Tensor, Callable[[Tensor], Any]]:
    """The gradients are in `sent`, in `B` through the direct links, and in the relay's noise for each receiver.

    The receivers are optimal, so their own change does not count.
    """
    topology, extras, streams, rows = problem.topology, problem.extras, sent.signals.shape[-1], problem.G.shape[-2]
    got, heard = reception_of(*sent, Gt, B, topology, extras), topology.heard(B.device)
    W = got.mmse_receivers()

    def gradient(M: Tensor) -> tuple[Sent, Any, Any]:
        WM, noise = 2 * W @ M, relay_noise(B, topology, extras, heard[:, 0, :: B.shape[-1]])
        dZ = WM @ (W.mH @ got.Z[..., :streams] - got.target[..., :streams])
        dB = 0 if extras.direct is None else (extras.direct.mH @ _by_sender(dZ[..., -rows:, :], B)).sum(1)
        dsignals = Gt.flatten(1, 2).conj() @ (dZ[..., :rows, :] * heard).flatten(1, 2)
        dsignals, dF = dsignals.view_as(sent.signals), torch.zeros_like(sent.F)
        noise = noise if isinstance(noise, Tensor) else B.real.new_full((), noise)
        W_relayed, WM = W[..., :rows, :], WM[..., :rows, :]
        dnoises: Any = 0
        if got.Z.shape[-1] > streams:
            paths = side_by_side(product(Gt.mT, sent.F)).unflatten(1, (topology.nodes, -1))
            dpaths = WM @ (W_relayed.mH @ paths)
            dnoises = _row_inners(dpaths, paths).sum(-1) / 2
            dpaths = (dpaths * noise[..., None, None]).flatten(1, 2).unflatten(-1, (Gt.shape[1], -1))
            dF = product(Gt.conj(), dpaths.movedim(2, 1))
        if extras.downlink_error is not None:
            dleaving = extras.downlink_error * _row_inners(WM, W_relayed).sum(-1)
            dsignals = dsignals + sent.signals * (dleaving.unsqueeze(-1) * heard[:, 0]).sum(1)[:, None, None]
            dF = dF + sent.F * (dleaving * noise).sum(1).view(-1, 1, 1, 1)
            dnoises = dnoises + dleaving * energy(sent.F).sum(1, keepdim=True) / 2
        return Sent(dsignals, dF), dB, dnoises

    return got.error_covariance(W), gradient


def _inverse_cholesky(A: Tensor) -> Tensor:
    """By halves, which for thousands of small blocks is far faster than LAPACK."""
    half = A.shape[-1] // 2
    if not half:
        return A.real.rsqrt().to(A.dtype)
    first = _inverse_cholesky(A[..., :half, :half])
    coupling = product(A[..., half:, :half], first.mH)
    last = _inverse_cholesky(A[..., half:, half:] - product(coupling, coupling.mH))
    corner = -product(last, product(coupling, first))
    return torch.cat([torch.cat([first, torch.zeros_like(corner.mT)], -1), torch.cat([corner, last], -1)], -2)


def _by_sender(columns: Tensor, B: Tensor) -> Tensor:
    """The inverse of `side_by_side`."""
    return columns.unflatten(-1, (-1, B.shape[-1])).movedim(-2, -3)


def _row_inners(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).real.sum(-1)


def _product_of_rows(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b.mH`."""
    return (a * b.conj()).sum(-1, keepdim=True) if b.shape[-2] == 1 else a @ b.mH
