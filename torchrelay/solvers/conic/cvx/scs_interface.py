"""Solve and differentiate the cone program of a `CvxpyLayer`, draw by draw: SCS, Clarabel if need be, and diffcp.

The stock interface raises for the whole batch when one draw fails, and differentiates at any point without a word.
Here a draw that fails gets NaN, in its solution or in its gradient, and the others go on.

`ScsInterface.setup` holds the package's only use of what CVXPY and cvxpylayers do not document: where the entries
that a layer passes belong in the matrix.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import diffcp
import numpy as np
import scs
import torch
from cvxpylayers.interfaces import SolverInterface
from scipy import sparse
from torch import Tensor

from torchrelay.solvers.conic.cvx.interior_point import Point, solve_by_interior_point
from torchrelay.solvers.conic.cvx.scs_settings import scs_settings

# What is still good enough when SCS runs out of iterations.
_ACCURATE_RESIDUAL = 1e-6
_DIFFERENTIABLE_RESIDUAL = 1e-8
# A gradient that misses its equations by more, or grows by more in one scaled step, is not passed on.
_ADJOINT_RESIDUAL = 3e-4
_MAX_AMPLIFICATION = 1e7


class _Outcome(NamedTuple):
    point: Point
    accurate: bool = False
    differentiable: bool = False


class ScsInterface(SolverInterface):
    """Solves `min c^T x` with `b - A x` in a cone. A layer passes the entries of `[-A, b]`.

    Its `solver_args` hold the `runner`, and a list `accurate` that gets whether each draw was solved to tolerance.
    """

    canon_solver = "SCS"

    def setup(self, ctx: Any) -> None:
        rows, starts, (self.height, _) = ctx.reduced_A.problem_data_index
        self.rows, self.b_rows = np.split(rows, [starts[-2]])
        self.starts = starts[:-1]
        dims = ctx.cone_dims
        self.cones = {"z": dims.zero, "l": dims.nonneg, "q": dims.soc, "s": dims.psd}

    def solve_torch_batch(
        self, P: Any, q: Tensor, A: Tensor, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[Tensor, Tensor, Any]:
        runner = solver_args["runner"]
        data = q.detach().numpy(), A.detach().numpy()
        outcomes = runner.map(partial(self._forward, solver_args=runner.solver_args), *data)
        solver_args["accurate"].extend(bool(outcome.accurate) for outcome in outcomes)
        x, y = _stack([each.point.x for each in outcomes]), _stack([each.point.y for each in outcomes])
        return x, y, (runner, *data, outcomes) if needs_grad else None

    def derivative_torch_batch(self, dprimal: Tensor, ddual: Tensor, saved_state: Any) -> tuple[None, Tensor, Tensor]:
        runner, *draws = saved_state
        dq, dA = zip(*runner.map(self._adjoint, *draws, dprimal.numpy()), strict=True)
        return None, _stack(dq), _stack(dA)

    def _data(self, q: np.ndarray, entries: np.ndarray) -> dict[str, Any]:
        shape = self.height, len(q) - 1
        A = sparse.csc_matrix((-entries[: len(self.rows)], self.rows, self.starts), shape, copy=True)
        b = np.zeros(self.height)
        b[self.b_rows] = entries[len(self.rows) :]
        return {"A": A, "b": b, "c": np.ascontiguousarray(q[:-1])}

    def _forward(self, q: np.ndarray, entries: np.ndarray, solver_args: Mapping[str, Any]) -> _Outcome:
        outcome = _Outcome(Point(*(np.full(size, np.nan) for size in (len(q) - 1, self.height, self.height))))
        if not np.isfinite(entries).all():
            return outcome
        data = self._data(q, entries)
        data["A"].eliminate_zeros()
        with suppress(ValueError):  # The factorization broke down.
            result = scs.SCS(data, self.cones, **scs_settings(solver_args)).solve()
            info, point = result["info"], Point(result["x"], result["y"], result["s"])
            if info["status_val"] == scs.SIGINT:  # SCS takes over Ctrl-C while it runs.
                raise KeyboardInterrupt
            if info["status_val"] in (scs.SOLVED, scs.SOLVED_INACCURATE):
                residual = np.max([info["res_pri"], info["res_dual"], info["gap"]])
                exact = info["status_val"] == scs.SOLVED or residual < _DIFFERENTIABLE_RESIDUAL
                outcome = _Outcome(point, accurate=exact or residual < _ACCURATE_RESIDUAL, differentiable=exact)
        # A budget that the user has set is kept to.
        if outcome.accurate or solver_args.keys() & {"max_iters", "time_limit_secs"}:
            return outcome
        # An interior point has the optimal value, but lies too far from the solution for its derivative.
        rescue = solve_by_interior_point(data, self.cones)
        return outcome if rescue is None else _Outcome(rescue, accurate=True)

    def _adjoint(
        self, q: np.ndarray, entries: np.ndarray, outcome: _Outcome, dx: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        size = np.abs(dx).max()
        if size == 0:
            return np.zeros_like(q), np.zeros_like(entries)
        failure = np.full_like(q, np.nan), np.full_like(entries, np.nan)
        if not (outcome.differentiable and np.isfinite(size)):
            return failure
        # diffcp takes a small gradient for zero.
        dx = dx / size
        data, zero = self._data(q, entries), np.zeros(self.height)
        # diffcp insists on solving. From the solution and with a loose tolerance, that ends at once.
        settings = scs_settings({"eps": 1e-4})
        try:
            *_, adjoint = diffcp.solve_and_derivative(
                **data, cone_dict=self.cones, warm_start=outcome.point, mode="lsmr", **settings
            )
        except diffcp.SolverError:
            return failure
        dA, db, dc = adjoint(dx, zero, zero)
        # Adding `A d` to `b` moves `x` by `d`. This fails when the loss depends on a direction in which `x` is not
        # unique, or when the linear solve fell short.
        if not np.abs(data["A"].T @ db - dx).max() < _ADJOINT_RESIDUAL:
            return failure
        dq, dentries = np.append(dc, 0), np.concatenate([-dA.data, db[self.b_rows]])
        return (size * dq, size * dentries) if np.abs(dentries).max() < _MAX_AMPLIFICATION else failure


def _stack(arrays: Sequence[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.stack(arrays))
