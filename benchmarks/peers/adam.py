"""A peer: batched `torch.optim.Adam` on a smoothed maximum, with autograd."""

import torch
from torch import Tensor

from benchmarks.peers.task import Design, Task, in_single


def adam(
    task: Task,
    steps: int,
    *,
    two_way: bool,
    rate: float,
    friction: float,
    sharpness: float,
    hardening: float,
    balance: float,
    device: str = "cpu",
) -> Design:
    """Return the best design of each draw within `steps` steps, in complex64.

    The receivers are MMSE, `F` is scaled to full power, the precoders are projected, and the rate falls along a
    cosine. `friction` is 1 less the momentum. The maximum's sharpness grows by the factor `hardening` up to
    `sharpness`. The relay's variables start at the length `balance`, and each sender's at 1.
    """
    H, G, V, scale, X, whitener = (torch.from_numpy(x).to(device) for x in in_single(task))
    draws, nodes, relay, _ = H.shape
    streams = V.shape[-1]
    users = torch.arange(nodes, device=device)
    wanted = users.roll(nodes // 2) if two_way else users
    heard = (users[:, None] != users).repeat_interleave(streams, 1).unsqueeze(1)
    eye = torch.eye(G.shape[-2], device=device)

    def signals(B: Tensor) -> Tensor:
        return (H @ B).transpose(1, 2).flatten(2)

    def squared(A: Tensor) -> Tensor:
        return torch.view_as_real(A).square().sum((-3, -2, -1))

    V, X = V.requires_grad_(), (balance * X).requires_grad_()
    optimizer = torch.optim.Adam([V, X], lr=rate, betas=(max(1 - friction, 0.0), 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, max(steps, 1))
    best, best_B, best_F = torch.full((draws,), torch.inf, device=device), V.detach(), X.detach()

    for step in range(steps + 1):
        B, F = scale * V, X @ whitener
        sent = torch.cat([F @ signals(B), F], 2)
        power = squared(sent)
        Z = (G.flatten(1, 2) @ sent).unflatten(1, (nodes, -1))
        own = Z[..., : nodes * streams].unflatten(3, (nodes, streams))[:, users, :, wanted].movedim(0, 1)
        if two_way:
            Z = Z * torch.nn.functional.pad(heard, (0, relay), value=True)
        W = torch.linalg.solve(Z @ Z.mH + power[:, None, None, None] * eye, own)
        mse = streams - (W.conj() * own).real.sum((2, 3))
        with torch.no_grad():
            better = mse.amax(1) < best
            best = torch.where(better, mse.amax(1), best)
            best_B = torch.where(better[:, None, None, None], B, best_B)
            best_F = torch.where(better[:, None, None], F * power.rsqrt()[:, None, None], best_F)
        if step == steps:
            break
        optimizer.zero_grad()
        sharp = sharpness * hardening ** (step / steps - 1)
        (torch.logsumexp(sharp * mse.log(), 1).sum() / sharp).backward()
        with torch.no_grad():
            # At the limit, only the gradient along the sphere counts; Adam's scaling would bend the rest inwards.
            assert V.grad is not None
            outward = (V.conj() * V.grad).real.sum((2, 3)).clamp_max(0) * (squared(B) > 0.999)
            V.grad -= outward[..., None, None] * scale * B
            optimizer.step()
            V /= squared(scale * V).clamp_min(1).sqrt()[..., None, None]
        schedule.step()
    return Design(*(x.numpy(force=True) for x in (best_B, best_F, best)))
