"""The source stage of the simplified algorithm, which sees only the hop from the sources to the relay."""

from dataclasses import replace

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import side_by_side
from torchrelay.model.topology import Topology
from torchrelay.solvers.conic.cvx.runner import StepRunner
from torchrelay.solvers.conic.descent import Matrices
from torchrelay.solvers.conic.steps.relay_and_source import source_step
from torchrelay.utils.tensors import energy


def filters(problem: Problem, B: Tensor) -> tuple[Tensor, Tensor]:
    """Return `D`, the relay's MMSE filter for what each receiver wants, and its MSE `(n, J)`.

    The signal that a receiver cancels does not count against its filter. No relay matrix gives it a lower MSE.
    """
    topology = problem.topology
    S = side_by_side(problem.H @ B).unsqueeze(1) * topology.heard(B.device)
    target = topology.target(B.device).to(B.dtype)
    # `(S S^H + I)^-1 S = S (S^H S + I)^-1`, whose size does not grow with the relay.
    eye = torch.eye(S.shape[-1], dtype=S.dtype, device=S.device)
    error = torch.linalg.solve_ex(S.mH @ S + eye, target.mT.expand(len(S), -1, -1, -1)).result
    D = S @ error
    return D, energy(error) + energy(D)


def errors(problem: Problem, B: Tensor) -> Tensor:
    _, mse = filters(problem, B)
    return mse


def iterate(runner: StepRunner, problem: Problem, B: Tensor) -> tuple[Matrices, Tensor]:
    D, _ = filters(problem, B)
    B, solved = source_step(runner, problem, B, D.mH, energy(D))
    return (B,), solved


def without_cancellation(problem: Problem) -> Problem:
    """The first hop as the paper sees it: each sender is decoded against all others, its partner included."""
    return replace(problem, topology=_NothingCancelled(**vars(problem.topology)))


class _NothingCancelled(Topology):
    """The same nodes and partners, but a receiver hears its own signal too."""

    def heard(self, device: torch.device) -> Tensor:
        return torch.ones_like(super().heard(device))
