"""A peer: batched `torch.optim.Adam` on a smoothed maximum, with autograd."""

import torch
from torch import Tensor


def adam(
    H: Tensor, G: Tensor, B: Tensor, F: Tensor, *, two_way: bool, steps: int, rate: float, sharpness: float
) -> tuple[Tensor, Tensor]:
    """Return the best `(B, F)` of each draw within `steps` steps from the given one. All is in unit form.

    The receivers are MMSE, `F` is whitened and scaled to full power, the precoders are projected, and the rate
    falls along a cosine.
    """
    draws, nodes, relay, _ = H.shape
    streams, device = B.shape[-1], H.device
    users = torch.arange(nodes, device=device)
    wanted = users.roll(nodes // 2) if two_way else users
    heard = (users[:, None] != users).repeat_interleave(streams, 1).unsqueeze(1)
    eye = torch.eye(G.shape[-2], device=device)

    def signals(B: Tensor) -> Tensor:
        return (H @ B).transpose(1, 2).flatten(2)

    def squared(A: Tensor) -> Tensor:
        return torch.view_as_real(A).square().sum((-3, -2, -1))

    S = signals(B)
    root = torch.linalg.cholesky(S @ S.mH + torch.eye(relay, device=device))
    whitener = torch.linalg.inv(root)
    B, X = B.clone().requires_grad_(), (F @ root).requires_grad_()
    optimizer = torch.optim.Adam([B, X], lr=rate, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, max(steps, 1))
    best, best_B, best_F = torch.full((draws,), torch.inf, device=device), B.detach(), F

    for step in range(steps + 1):
        F = X @ whitener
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
        (torch.logsumexp(sharpness * mse.log(), 1).sum() / sharpness).backward()
        with torch.no_grad():
            # At the limit, only the gradient along the sphere counts; Adam's scaling would bend the rest inwards.
            assert B.grad is not None
            outward = (B.conj() * B.grad).real.sum((2, 3)).clamp_max(0) * (squared(B) > 0.999)
            B.grad -= outward[..., None, None] * B
            optimizer.step()
            B /= squared(B).clamp_min(1).sqrt()[..., None, None]
        schedule.step()
    return best_B, best_F
