"""Doing a solver's set-up before the clock starts: imports, compiling, and building conic problems."""

import dataclasses
import warnings

import torch

from torchrelay.experiments.config.curve import Curve
from torchrelay.solvers.solve import solve
from torchrelay.utils.warnings import InvalidDrawWarning


@torch.no_grad()
def warm_up(curve: Curve, draws: range, device: torch.device, timed: bool) -> bool:
    """Solve a little of the curve's first chunk, `draws`, and return whether that was done.

    A built-in solver takes two iterations. A user's would take a whole draw, so it does only if times are plotted.
    """
    solver = curve.backend.solver
    built_in = type(solver).__module__.startswith("torchrelay.")
    if not (built_in or timed):
        return False
    if built_in and dataclasses.is_dataclass(solver) and hasattr(solver, "max_iterations"):
        solver = dataclasses.replace(solver, max_iterations=min(solver.max_iterations, 2))
    draws = draws if getattr(solver, "compile", False) else draws[:1]  # Compiled code depends on the batch.
    _, network = curve.networks(draws, curve.points[0], device)
    with warnings.catch_warnings(), torch.cuda.device(device if device.type == "cuda" else -1):
        warnings.simplefilter("ignore", InvalidDrawWarning)
        return bool(solve(network, solver, **curve.backend.keywords(network)).mse.isfinite().any())
