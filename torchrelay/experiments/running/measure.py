"""Designing and scoring one chunk of a curve's draws."""

import time
import warnings

import torch

from torchrelay.experiments.config.curve import Curve
from torchrelay.experiments.config.run_keys import Ber
from torchrelay.experiments.results.chunks import Arrays
from torchrelay.experiments.results.history import thinned
from torchrelay.experiments.results.origins import Origin
from torchrelay.experiments.results.settings import Powers
from torchrelay.scoring.ber import ber
from torchrelay.scoring.canonical import canonical
from torchrelay.scoring.metrics import rate, rescored
from torchrelay.solvers.naive import Naive
from torchrelay.solvers.solve import solve
from torchrelay.utils.warnings import InvalidDrawWarning


@torch.no_grad()
def measure(
    curve: Curve, powers: Powers, draws: range, device: torch.device, *, bits: Ber | None, seed: int, designs: bool
) -> tuple[Arrays, Origin]:
    """Return what the chunk holds, and how it was solved. `seed` is that of the bits and their noise."""
    (network, believed), backend = curve.networks(draws, powers, device), curve.backend
    with warnings.catch_warnings(), torch.cuda.device(device if device.type == "cuda" else -1):
        warnings.simplefilter("ignore", InvalidDrawWarning)  # The report counts them.
        start = time.perf_counter()
        solution = solve(believed, backend.solver, **backend.keywords(network))
        status = solution.status.cpu()  # Waits for a GPU.
        seconds = time.perf_counter() - start
        # The baseline stands for a transmitter that knows nothing of the channel.
        if bits and bits.streams != "solver" and not isinstance(backend.solver, Naive):
            solution = canonical(believed, solution, bits.streams)
        if believed is not network:
            solution = rescored(network, solution)
        counts = ber(network, solution, **bits.keywords, seed=seed, first=draws.start) if bits else None

    values = {
        "status": status,
        "iterations": solution.iterations,
        "seconds": torch.full((len(draws),), seconds / len(draws), dtype=torch.float64),
        "nmse": solution.nmse,
        "rate": rate(network, solution.B, solution.F).where(solution.nmse.isfinite(), torch.nan),
    }
    streams = set(network.topology.streams)
    # Where the weights 1 / streams are equal, the solver was given 1 in their place.
    history = solution.history / (streams.pop() if backend.per_stream and len(streams) == 1 else 1)
    if solution.predicted_mse is not None:
        values["predicted_nmse"] = solution.predicted_mse / solution.mse.new_tensor(network.topology.streams)
    if counts is not None:
        values |= {"bit_errors": counts.errors, "bits": counts.bits}
    if designs:
        values |= {"H": network.H, "G": network.G, "B": solution.B, "F": solution.F, "W": solution.W}
        values |= {} if network.direct is None else {"direct": network.direct}
    origin = Origin(revision=backend.revision, kernel=backend.solver.kernel_name(backend.problem(believed)))
    arrays = {name: x.numpy(force=True) for name, x in values.items()}
    return arrays | {"history": thinned(history.numpy(force=True))}, origin
