"""Solve and differentiate one cone program, without CVXPY. A failure gives NaN, in the solution or in its gradient.

SCS solves it (O'Donoghue, Chu, Parikh and Boyd, 2016), Clarabel takes over where SCS is slow (Goulart and Chen, 2024),
and diffcp differentiates it (Agrawal et al., "Differentiating through a cone program", 2019).
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import clarabel
import diffcp
import numpy as np
import scs
from scipy import sparse

_DEFAULTS: dict[str, Any] = {
    "eps_abs": 1e-12,
    "eps_rel": 1e-12,
    "max_iters": 6000,
    "verbose": False,
    # The steps arrive scaled, and SCS needs fewer iterations when it leaves them so.
    "normalize": False,
    "scale": 0.7,
    "acceleration_interval": 2,
}
if hasattr(scs, "LinearSolver"):
    # Since 3.3 the default is MKL's sparse solver, whose overhead dominates at these sizes.
    _DEFAULTS["linear_solver"] = "qdldl"

_CLARABEL_TOLERANCE = 1e-10
# What is still good enough when SCS runs out of iterations.
_ACCURATE_RESIDUAL = 1e-6
_DIFFERENTIABLE_RESIDUAL = 1e-8
# A gradient that misses its equations by more, or grows by more in one scaled step, is not passed on.
_ADJOINT_RESIDUAL = 3e-4
_MAX_AMPLIFICATION = 1e7


def scs_settings(solver_args: Mapping[str, Any]) -> dict[str, Any]:
    """Our defaults overridden by `solver_args`, in which `eps` stands for both `eps_abs` and `eps_rel`."""
    given = dict(solver_args)
    both = dict.fromkeys(("eps_abs", "eps_rel"), given.pop("eps")) if "eps" in given else {}
    return _DEFAULTS | both | given


def check_settings(solver_args: Mapping[str, Any]) -> None:
    """Let SCS judge `solver_args` on a problem of one variable, so that a slip does not fail every draw."""
    data = {"A": sparse.csc_matrix([[-1.0]]), "b": np.zeros(1), "c": np.ones(1)}
    try:
        scs.SCS(data, {"l": 1}, **scs_settings(solver_args) | {"verbose": False})
    except (TypeError, ValueError, ImportError, OverflowError) as error:
        raise ValueError(
            f"solver_args must be settings of SCS such as eps or max_iters, got {solver_args} ({error})"
        ) from None


class Point(NamedTuple):
    """The primal solution, the dual solution and the slack of a cone program, in the convention of SCS."""

    x: np.ndarray
    y: np.ndarray
    s: np.ndarray


class Outcome(NamedTuple):
    """A solution, and whether it is close enough for its value and for its derivative."""

    point: Point
    accurate: bool = False
    differentiable: bool = False


@dataclass(frozen=True)
class ConeProgram:
    """`min c^T x` with `b - A x` in `cones`. A draw gives `q = [c, constant]` and the entries of `[-A, b]`.

    `rows` and `starts` place the entries of `A`, in compressed columns, and `b_rows` those of `b`.
    """

    rows: np.ndarray
    starts: np.ndarray
    b_rows: np.ndarray
    height: int
    cones: dict[str, Any]

    def _data(self, q: np.ndarray, entries: np.ndarray) -> dict[str, Any]:
        shape = self.height, len(q) - 1
        A = sparse.csc_matrix((-entries[: len(self.rows)], self.rows, self.starts), shape, copy=True)
        b = np.zeros(self.height)
        b[self.b_rows] = entries[len(self.rows) :]
        return {"A": A, "b": b, "c": np.ascontiguousarray(q[:-1])}

    def solve(self, q: np.ndarray, entries: np.ndarray, solver_args: Mapping[str, Any]) -> Outcome:
        outcome = Outcome(Point(*(np.full(size, np.nan) for size in (len(q) - 1, self.height, self.height))))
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
                outcome = Outcome(point, accurate=exact or residual < _ACCURATE_RESIDUAL, differentiable=exact)
        # A budget that the user has set is kept to.
        if outcome.accurate or solver_args.keys() & {"max_iters", "time_limit_secs"}:
            return outcome
        # An interior point has the optimal value, but lies too far from the solution for its derivative.
        rescue = _solve_by_clarabel(data, self.cones)
        return outcome if rescue is None else Outcome(rescue, accurate=True)

    def adjoint(
        self, q: np.ndarray, entries: np.ndarray, outcome: Outcome, dx: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradients in `q` and in `entries`, from the gradient `dx` in the solution."""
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
        except diffcp.SolverError as error:
            if "interrupted" in str(error):  # diffcp passes on only the text of SCS's status.
                raise KeyboardInterrupt from None
            return failure
        dA, db, dc = adjoint(dx, zero, zero)
        # Adding `A d` to `b` moves `x` by `d`. This fails when the loss depends on a direction in which `x` is not
        # unique, or when the linear solve fell short.
        if not np.abs(data["A"].T @ db - dx).max() < _ADJOINT_RESIDUAL:
            return failure
        dq, dentries = np.append(dc, 0), np.concatenate([-dA.data, db[self.b_rows]])
        return (size * dq, size * dentries) if np.abs(dentries).max() < _MAX_AMPLIFICATION else failure


def _solve_by_clarabel(data: dict[str, Any], cones: dict[str, Any]) -> Point | None:
    """Solve a problem given as for SCS, or return None if that fails."""
    kinds = [clarabel.ZeroConeT(cones["z"]), clarabel.NonnegativeConeT(cones["l"])]
    kinds += [*map(clarabel.SecondOrderConeT, cones["q"]), *map(clarabel.PSDTriangleConeT, cones["s"])]
    # SCS lists a symmetric matrix's upper triangle by rows, and Clarabel by columns.
    order = np.arange(cones["z"] + cones["l"] + sum(cones["q"]))
    for size in cones["s"]:
        order = np.concatenate([order, len(order) + np.lexsort(np.triu_indices(size))])

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _CLARABEL_TOLERANCE
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-5
    no_quadratic = sparse.csc_matrix((len(data["c"]),) * 2)
    A = data["A"][order].sorted_indices()
    result = clarabel.DefaultSolver(no_quadratic, data["c"], A, data["b"][order], kinds, settings).solve()
    if result.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
        return None
    back = np.argsort(order)
    return Point(np.array(result.x), np.array(result.z)[back], np.array(result.s)[back])
