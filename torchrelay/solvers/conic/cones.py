"""The forms `"socp"` and `"sdp"`: a convex step as the real parameters of a cvxpylayer. CVXPY loads on first use."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.objectives import spread_terms
from torchrelay.solvers.conic.least_squares import LeastSquares, ScaledStep
from torchrelay.utils.tensors import pad_to


@dataclass(frozen=True)
class ConeForm:
    """Solves steps draw by draw on the host, as second-order cones (`"socp"`) or as LMIs (`"sdp"`)."""

    name: str
    solver_args: Mapping[str, Any]
    threads: int

    def solve(self, task: LeastSquares, scaled: ScaledStep, *, shortest: bool) -> tuple[Tensor, Tensor, Tensor]:
        if task.M is not None:
            _, M = _triangularize(task.M)
            return self._solve(task._replace(M=pad_to(M, M.shape[-1], M.shape[-1])), scaled, shortest)
        if len(task.blocks) > 1:
            return self._solve(task, scaled, shortest)
        # Turning a lone block makes its stacked left factors triangular.
        A = task.A.flatten(1, 3)
        turn, upper = _triangularize(pad_to(A, max(A.shape[1:]), A.shape[2]).mH)
        task = task._replace(A=upper.mH[:, : A.shape[1]].unflatten(1, task.A.shape[1:4]))
        rows = scaled.rows._replace(linear=turn.mH[:, None, None] @ scaled.rows.linear)
        change, multipliers, accurate = self._solve(task, scaled._replace(rows=rows), shortest)
        return turn.unsqueeze(1) @ change, multipliers, accurate

    def _solve(self, task: LeastSquares, scaled: ScaledStep, shortest: bool) -> tuple[Tensor, Tensor, Tensor]:
        (draws, receivers, blocks), rows = task.A.shape[:3], tuple(rows for rows, _ in task.blocks)
        term_gains, limit_gains = scaled.gains.tensor_split([max(task.term_of) + 1], 1)
        A = _block_row((task.A * spread_terms(term_gains, task.term_of)[..., None, None, None]).flatten(0, 1), rows)
        operators = _as_operator(A).unflatten(0, (draws, receivers))
        factors = [operators[:, k, : 2 * count] for k, count in enumerate(task.streams)]
        if task.R is not None:
            factors += as_rows(task.R).unbind(1)
        factors.append(limit_gains[:, :blocks])
        if task.M is not None:
            factors.append(_as_operator(_block_row(task.M, rows) * limit_gains[:, -1:, None]))

        shape = (task.blocks, task.streams, task.term_of, task.R is not None, task.M is not None, shortest)
        entries = task.mask().repeat_interleave(2, -2).flatten().nonzero()[:, 0]  # Those that are no padding.
        bounds = scaled.rows._replace(linear=2 * as_rows(scaled.rows.linear).flatten(2)[..., entries])
        (z, multipliers), accurate = self.run("step_layer", (self.name, *shape), *factors, *bounds)
        padded = draws, blocks, 2 * task.A.shape[-1], task.C.shape[-1]
        change = z.new_zeros(padded).flatten(1).index_copy(1, entries, z * scaled.length)
        return _from_rows(change.view(padded)), multipliers, accurate

    def run(self, program: str, shape: tuple[Any, ...], *parameters: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return the outputs of the layer `programs.<program>(*shape)`, and `(n,)`, whether they are accurate."""
        from torchrelay.solvers.conic import programs

        accurate = list[bool]()
        outputs = getattr(programs, program)(*shape)(*parameters, solver_args={"form": self, "accurate": accurate})
        return list(outputs), torch.tensor(accurate)

    def map(self, function: Callable[..., Any], *draws: Iterable[Any]) -> Sequence[Any]:
        if self.threads == 1:
            return list(map(function, *draws))
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(function, *draws))


def _triangularize(A: Tensor) -> tuple[Tensor, Tensor]:
    """Return a constant `Q` with orthonormal columns and the upper triangular `Q^H A`; `Q` is square for a wide `A`.

    `Q^H A` has the Gram matrix of `A` to first order. Its zeros are exact, which saves the conic solver half of its
    work, yet they carry their gradient.
    """
    Q, R = torch.linalg.qr(A.detach())
    return Q, R + Q.mH @ (A - A.detach())


def _block_row(blocks: Tensor, widths: tuple[int, ...]) -> Tensor:
    """`(n, blocks, rows, padded width)` to `(n, rows, sum(widths))`, without the padding."""
    return torch.cat([blocks[:, j, :, :width] for j, width in enumerate(widths)], -1)


def as_rows(X: Tensor) -> Tensor:
    """`(..., rows, columns)` to `(..., 2 rows, columns)`, with each row's real part above its imaginary part."""
    return torch.stack([X.real, X.imag], -2).flatten(-3, -2)


def _from_rows(X: Tensor) -> Tensor:
    return torch.complex(X[..., ::2, :], X[..., 1::2, :])


def _as_operator(A: Tensor) -> Tensor:
    """The real matrix with `_as_operator(A) @ as_rows(X) == as_rows(A @ X)`."""
    return torch.stack([as_rows(A), as_rows(1j * A)], -1).flatten(-2)


def pack_hermitian(Q: Tensor) -> Tensor:
    """The symmetric real part plus the antisymmetric imaginary part. Inner products are kept."""
    return Q.real + Q.imag


def unpack_hermitian(packed: Tensor) -> Tensor:
    return torch.complex(packed + packed.mT, packed - packed.mT) / 2
