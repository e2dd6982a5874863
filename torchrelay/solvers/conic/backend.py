"""What runs inside each `CvxpyLayer`: SCS forward and diffcp backward, one draw at a time.

The stock interface raises for the whole batch when one draw fails, and differentiates at any point without a word.
Here a draw that fails gets NaN, in its solution or in its gradient, and the others go on.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import diffcp
import numpy as np
import scs
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from cvxpylayers.interfaces.base import SolverInterface
from scipy import sparse

from torchrelay.solvers.conic.settings import scs_settings

_USABLE_RESIDUAL = 1e-6
_ADJOINT_RESIDUAL = 1e-5


@dataclass
class Call:
    """The options of one call of a layer. The call sets `accurate`: whether each draw was solved to tolerance."""

    settings: dict[str, Any]
    threads: int
    accurate: list[bool] = field(default_factory=list)

    def map(self, function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
        if self.threads == 1:
            return list(map(function, *arguments))
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(function, *arguments))


class Backend(SolverInterface):
    """Solves `min c^T x` with `b - A x` in a cone. A layer passes the entries of `[-A, b]` and a `Call`."""

    canon_solver = "SCS"

    def setup(self, ctx: Any) -> None:
        rows, starts, (self.height, _) = ctx.reduced_A.problem_data_index
        self.rows, self.b_rows = np.split(rows, [starts[-2]])
        self.starts = starts[:-1]
        self.columns = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        self.cones = {name: dims_to_solver_dict(ctx.cone_dims)[name] for name in ("z", "l", "q", "s")}

    def solve_numpy_batch(
        self, P: Any, q: np.ndarray, A: np.ndarray, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        call: Call = solver_args["call"]
        solutions = call.map(lambda *draw: self._solve(*draw, call.settings), q, A)
        call.accurate = [accurate for _, accurate in solutions]
        x, y = (np.stack([solution[part] for solution, _ in solutions]) for part in (0, 1))
        return x, y, (call, q, A, solutions) if needs_grad else None

    def derivative_numpy_batch(
        self, dprimal: np.ndarray, ddual: np.ndarray, saved_state: Any
    ) -> tuple[None, np.ndarray, np.ndarray]:
        call, q, A, solutions = saved_state
        gradients = call.map(self._adjoint, q, A, solutions, dprimal)
        return None, np.stack([dq for dq, _ in gradients]), np.stack([dA for _, dA in gradients])

    def _data(self, q: np.ndarray, entries: np.ndarray) -> dict[str, Any]:
        shape = self.height, len(q) - 1
        A = sparse.csc_matrix((-entries[: len(self.rows)], self.rows, self.starts), shape, copy=True)
        b = np.zeros(self.height)
        b[self.b_rows] = entries[len(self.rows) :]
        return {"A": A, "b": b, "c": np.ascontiguousarray(q[:-1])}

    def _solve(self, q: np.ndarray, entries: np.ndarray, settings: dict[str, Any]) -> tuple[Any, bool]:
        """Return `(x, y, s)`, and whether it is accurate."""
        failure = (np.full(len(q) - 1, np.nan), np.full(self.height, np.nan), None), False
        if not (np.isfinite(entries).all() and np.isfinite(q).all()):
            return failure
        data = self._data(q, entries)
        data["A"].eliminate_zeros()
        try:
            result = scs.SCS(data, self.cones, **settings).solve()
        except ValueError:  # The factorization broke down.
            return failure
        info = result["info"]
        status = info["status_val"]
        if status == scs.SIGINT:  # SCS takes over Ctrl-C while it runs.
            raise KeyboardInterrupt
        if status not in (scs.SOLVED, scs.SOLVED_INACCURATE):
            return failure
        close = all(info[residual] < _USABLE_RESIDUAL for residual in ("res_pri", "res_dual", "gap"))
        return (result["x"], result["y"], result["s"]), status == scs.SOLVED or close

    def _adjoint(
        self, q: np.ndarray, entries: np.ndarray, outcome: tuple[Any, bool], dx: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        solution, accurate = outcome
        size = np.abs(dx).max()
        if size == 0:
            return np.zeros_like(q), np.zeros_like(entries)
        failure = np.full_like(q, np.nan), np.full_like(entries, np.nan)
        if not (accurate and np.isfinite(size)):
            return failure
        # diffcp takes a small gradient for zero.
        dx = dx / size
        data, zero = self._data(q, entries), np.zeros(self.height)
        # diffcp insists on solving. From the solution and with a loose tolerance, that ends at once.
        settings = scs_settings({"eps": 1e-4})
        try:
            *_, adjoint = diffcp.solve_and_derivative(
                **data, cone_dict=self.cones, warm_start=solution, mode="lsmr", **settings
            )
        except diffcp.SolverError:
            return failure
        dA, db, dc = adjoint(dx, zero, zero)
        # Adding `A d` to `b` moves `x` by `d`. This fails when the loss depends on a direction in which `x` is not
        # unique, or when the linear solve fell short.
        if not np.abs(data["A"].T @ db - dx).max() < _ADJOINT_RESIDUAL:
            return failure
        return size * np.append(dc, 0), size * np.concatenate([-dA.data, db[self.b_rows]])
