"""A peer beyond the paper's problem: batched `torch.optim.Adam` on a plain one-way model, with autograd."""

import math

import torch
from torch import Tensor

from benchmarks.peers.task import Design, Task, in_single

_ANGLE = math.asin(0.99)  # At full power the sine is flat, and a source could never back off.


def general_adam(
    task: Task,
    steps: int,
    *,
    objective: str,
    per_antenna: bool,
    rate: float,
    friction: float,
    balance: float,
    sharpness: float = 1,
    hardening: float = 1,
    device: str = "cpu",
) -> Design:
    """Return the best design of each draw within `steps` steps, in complex64. The settings are those of `adam`.

    A sine keeps each source, or each of its antennas, within its limit, with no constraint and no kink. The relay, or
    each of its antennas, is scaled to full power. The sum rate is a single term, so its sharpness has no effect.
    """
    H, G, V, _, X, whitener = (torch.from_numpy(x).to(device) for x in in_single(task))
    users, streams = torch.arange(H.shape[1], device=device), V.shape[-1]
    eye, unserved = torch.eye(G.shape[-2], device=device), torch.eye(streams, device=device)

    def load(A: Tensor) -> Tensor:
        """The root of the power used over that allowed, for each row or for the whole matrix."""
        rows = torch.view_as_real(A).square().sum((-2, -1)).unsqueeze(-1)
        return (rows * A.shape[-2] if per_antenna else rows.sum(-2, keepdim=True)).sqrt()

    def evaluate() -> tuple[Tensor, Tensor, Tensor]:
        length = load(V)
        B, F = V * (torch.sin(_ANGLE * length) / length), X @ whitener
        sent = torch.cat([F @ (H @ B).transpose(1, 2).flatten(2), F], 2)
        gain = 1 / load(sent)
        Z = (G.flatten(1, 2) @ (gain * sent)).unflatten(1, (len(users), -1))
        own = Z[..., : len(users) * streams].unflatten(3, (-1, streams))[:, users, :, users].movedim(0, 1)
        W = torch.linalg.solve(Z @ Z.mH + eye, own)
        if objective == "max":
            return B, gain * F, streams - (W.conj() * own).real.sum((2, 3))
        return B, gain * F, -math.log(4) / torch.linalg.slogdet(unserved - own.mH @ W).logabsdet.sum(1, keepdim=True)

    V, X = V.requires_grad_(), (balance * X).requires_grad_()
    optimizer = torch.optim.Adam([V, X], betas=(max(1 - friction, 0.0), 0.99))
    best = V.detach(), X.detach(), torch.full((len(H),), torch.inf, device=device)
    for step in range(steps + 1):
        B, F, terms = evaluate()
        found = B.detach(), F.detach(), terms.detach().amax(1)
        better = found[2] < best[2]
        best = [new.where(better.view(-1, *[1] * (new.ndim - 1)), old) for new, old in zip(found, best, strict=True)]
        if step < steps:
            sharp = sharpness * hardening ** (step / steps - 1)
            optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * step / steps)) / 2
            optimizer.zero_grad()
            (torch.logsumexp(sharp * terms.log(), 1).sum() / sharp).backward()
            optimizer.step()
    return Design(*(x.numpy(force=True) for x in best))
