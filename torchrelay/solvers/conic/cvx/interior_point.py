"""An interior-point solve by Clarabel, for the ill-conditioned steps on which SCS is slow."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

_TOLERANCE = 1e-10


class Point(NamedTuple):
    """The primal solution, the dual solution and the slack of a cone program, in the convention of SCS."""

    x: np.ndarray
    y: np.ndarray
    s: np.ndarray


def solve_by_interior_point(data: dict[str, Any], cones: dict[str, Any]) -> Point | None:
    """Solve a problem given as for SCS, or return None if that fails."""
    kinds = [clarabel.ZeroConeT(cones["z"]), clarabel.NonnegativeConeT(cones["l"])]
    kinds += [*map(clarabel.SecondOrderConeT, cones["q"]), *map(clarabel.PSDTriangleConeT, cones["s"])]
    # SCS lists a symmetric matrix's upper triangle by rows, and Clarabel by columns.
    order = np.arange(cones["z"] + cones["l"] + sum(cones["q"]))
    for size in cones["s"]:
        order = np.concatenate([order, len(order) + np.lexsort(np.triu_indices(size))])

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-5
    no_quadratic = sparse.csc_matrix((len(data["c"]),) * 2)
    A = data["A"][order].sorted_indices()
    result = clarabel.DefaultSolver(no_quadratic, data["c"], A, data["b"][order], kinds, settings).solve()
    if result.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
        return None
    back = np.argsort(order)
    return Point(np.array(result.x), np.array(result.z)[back], np.array(result.s)[back])
