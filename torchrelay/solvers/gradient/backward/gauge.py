"""The directions in which a design may turn without any change of its errors."""

from typing import Any

import torch
from torch import Tensor

from torchrelay.utils.tensors import energy


class WithoutGauge(torch.autograd.Function):
    """Takes out of the cotangents what they have along `B_j -> B_j U_j` (unitary) and along the phase of `F`.

    The optimum is free in those directions. Of all the derivatives that it could have, this picks the smallest.
    """

    @staticmethod
    def forward(ctx: Any, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(B, F)
        ctx.set_materialize_grads(False)
        return B.clone(), F.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, dB: Tensor | None, dF: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        B, F = ctx.saved_tensors
        if dB is not None:
            # The nearest B A with skew-Hermitian A solves a Lyapunov equation in B^H B.
            powers, V = torch.linalg.eigh(B.mH @ B)
            twist = V.mH @ (B.mH @ dB - dB.mH @ B) @ V
            dB = dB - B @ V @ (twist / (powers.unsqueeze(-1) + powers.unsqueeze(-2) + 1e-14)) @ V.mH
        if dF is not None:
            turn = (F.conj() * dF).imag.sum((-2, -1)) / energy(F).clamp_min(1e-300)
            dF = dF - 1j * turn[..., None, None] * F
        return dB, dF
