"""The relay step and the source step: each is the convex problem that is left when all else is held fixed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrelay.model import side_by_side
from torchrelay.solvers.conic import programs
from torchrelay.solvers.conic.backend import Call
from torchrelay.solvers.conic.embedding import as_operator, as_rows, from_rows
from torchrelay.solvers.conic.scaling import Quadratics, scale_step
from torchrelay.solvers.conic.settings import scs_settings
from torchrelay.solvers.conic.subspaces import relay_spans, stack_antennas, triangularize
from torchrelay.solvers.interface import Problem
from torchrelay.tensors import energy, pad_to


@dataclass(frozen=True)
class Steps:
    """Solves convex steps for a double-precision `Problem`.

    Each step returns its minimizer, which is NaN where the solver broke down, and `(n,)`, whether it is accurate.
    """

    form: str
    solver_args: Mapping[str, Any]
    threads: int

    def relay(self, problem: Problem, B: Tensor, F: Tensor, W: Tensor) -> tuple[Tensor, Tensor]:
        """The best `F` for the precoders `B` and the receivers `W`, as a change from the given one.

        The best `F` maps the span `V` of the uplinks into the span `U` of the downlinks. With `Psi = L L^H` and
        `F = U X L^-1 V^H`, the power is `|X|^2`, and a change of `X` adds the square `|W_k^H G_k U dX R_k|^2` to `E_k`.
        `R_k = L^-1 L_k` takes out the signal that receiver k cancels.
        """
        topology = problem.topology
        U, V, _ = relay_spans(problem)
        S = V.mH @ side_by_side(problem.H @ B)
        heard = S.unsqueeze(1) * topology.heard(S.device) if topology.two_way else S.unsqueeze(1)
        L = _covariance_factor(S)
        turn, A = _rotate((W.mH @ problem.G).flatten(1, 2) @ U)
        A, U = A.unflatten(1, (topology.nodes, -1)), U @ turn
        X = (U.mH @ F @ V @ L).detach()

        # The model at X: `whitened` maps the symbols and the relay's noise to the whitened input of X.
        eye = torch.eye(S.shape[1], dtype=S.dtype, device=S.device).expand(*heard.shape[:2], -1, -1)
        whitened = torch.linalg.solve_triangular(L.unsqueeze(1), torch.cat([heard, eye], -1), upper=False)
        target = pad_to(topology.target(S.device), B.shape[-1], whitened.shape[-1]).to(S.dtype)
        residual = A @ X.unsqueeze(1) @ whitened - target
        errors = Quadratics(
            energy(residual) + energy(W), 2 * as_rows(A.mH @ residual @ whitened.mH).flatten(2), _curvature(A)
        )
        power = energy(X).unsqueeze(1)
        limit = Quadratics(power, 2 * as_rows(X).flatten(1).unsqueeze(1), torch.ones_like(power))
        scaled = scale_step(errors, problem.weights, problem.objective, limit)

        factors = _by_receiver(as_operator(A * scaled.error_gain[..., None, None]), topology.streams)
        if topology.two_way:
            R = torch.linalg.solve_triangular(L.unsqueeze(1), _covariance_factor(heard), upper=False)
            factors += as_rows(R).unbind(1)
        shape = topology, *X.shape[1:], self.form, problem.objective
        z, accurate = self.run(programs.relay_layer, shape, *factors, scaled.limit_gain, *scaled.rows)
        X = X + from_rows((z * scaled.length[:, None]).unflatten(1, (-1, X.shape[-1])))
        return U @ torch.linalg.solve_triangular(L, _into_ball(X), upper=False, left=False) @ V.mH, accurate

    def source(self, problem: Problem, B: Tensor, A: Tensor, floor: Tensor, F: Tensor | None) -> tuple[Tensor, Tensor]:
        """The best precoders for `E_k = |A_k [H_j B_j] - target_k|^2 + floor_k`, as a change from the given ones.

        A receiver does not hear the signal that it cancels. With `F`, the relay's power limit holds too.
        """
        topology, H, B = problem.topology, problem.H, B.detach()
        nodes, width = topology.nodes, B.shape[-1]
        free = topology.precoder_mask(B.device).repeat_interleave(2, -2).flatten().nonzero()[:, 0]

        def flat(gradient: Tensor) -> Tensor:
            return 2 * as_rows(gradient).flatten(2)[..., free]

        # Axes: draw, receiver, sender, then the matrix.
        links = A.unsqueeze(2) @ H.unsqueeze(1) * topology.heard(B.device)[:, 0, ::width, None, None]
        target = topology.target(B.device).unflatten(-1, (nodes, width)).transpose(1, 2).to(B.dtype)
        residual = links @ B.unsqueeze(1) - target
        errors = Quadratics(energy(residual).sum(-1) + floor, flat(links.mH @ residual), _curvature(links).amax(-1))
        own = torch.eye(nodes, dtype=torch.bool, device=B.device)[..., None, None]
        power, gradient = energy(B), flat(own * B.unsqueeze(1))
        if F is not None:
            M = F.unsqueeze(1) @ H
            power = torch.cat([power, (energy(M @ B).sum(1) + energy(F)).unsqueeze(1)], 1)
            gradient = torch.cat([gradient, flat((M.mH @ M @ B).unsqueeze(1))], 1)
        scaled = scale_step(errors, problem.weights, problem.objective, Quadratics(power, gradient, power))

        links = stack_antennas(links.flatten(0, 1), topology.tx_antennas).unflatten(0, (-1, nodes))
        factors = _by_receiver(as_operator(links * scaled.error_gain[..., None, None]), topology.streams)
        factors.append(scaled.limit_gain[:, :nodes])
        if F is not None:
            short = pad_to(triangularize(M)[1], H.shape[-1], H.shape[-1])
            factors.append(as_operator(stack_antennas(short, topology.tx_antennas) * scaled.limit_gain[:, -1:, None]))
        shape = topology, F is not None, self.form, problem.objective
        z, accurate = self.run(programs.source_layer, shape, *factors, *scaled.rows)
        change = z.new_zeros(len(z), 2 * B[0].numel()).index_copy(1, free, z * scaled.length[:, None])
        return _into_ball(B + from_rows(change.view(len(z), nodes, -1, width))), accurate

    def run(self, build: Callable[..., Any], shape: tuple[Any, ...], *parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Call the layer `build(*shape)`, on the CPU, where SCS works."""
        call, device = Call(scs_settings(self.solver_args), self.threads), parameters[0].device
        with torch.device("cpu"):
            (solution,) = build(*shape)(*(x.cpu() for x in parameters), solver_args={"call": call})
        return solution.to(device), torch.tensor(call.accurate, device=device)


def _rotate(A: Tensor) -> tuple[Tensor, Tensor]:
    """Return a constant unitary `Q` and the lower triangular `A Q`."""
    rows, columns = A.shape[-2:]
    Q, R = triangularize(pad_to(A, max(rows, columns), columns).mH)
    return Q, R.mH[:, :rows]


def _covariance_factor(S: Tensor) -> Tensor:
    """The Cholesky factor of `S S^H + I`."""
    return torch.linalg.cholesky_ex(S @ S.mH + torch.eye(S.shape[-2], dtype=S.dtype, device=S.device)).L


def _curvature(A: Tensor) -> Tensor:
    return energy(A.detach()) / A.shape[-2]


def _by_receiver(operators: Tensor, streams: tuple[int, ...]) -> list[Tensor]:
    return [operators[:, k, : 2 * count] for k, count in enumerate(streams)]


def _into_ball(X: Tensor) -> Tensor:
    """Take back what the solver's tolerance let past the limit."""
    return X / energy(X.detach()).clamp_min(1).sqrt()[..., None, None]
