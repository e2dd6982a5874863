"""The default settings of the cone solver SCS, and the check of those that a user gives."""

from collections.abc import Mapping
from typing import Any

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
