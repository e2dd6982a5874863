"""What is computed for a chunk of a curve's draws: designs and their scores, and lower bounds."""

import time

import numpy as np
import torch

from torchrelay.experiments.config.job import Job
from torchrelay.experiments.results.chunks import Arrays, Origin, thin_history
from torchrelay.experiments.results.settings import Point, without
from torchrelay.scoring.ber import ber
from torchrelay.scoring.bound import lower_bound
from torchrelay.scoring.canonical import canonical
from torchrelay.scoring.metrics import rate
from torchrelay.solvers.naive import Naive
from torchrelay.solvers.solve import solve


def measure(job: Job, point: Point, draws: range, device: torch.device) -> tuple[Arrays, Origin]:
    """Design and score the draws. Return what their chunk holds, and how it was solved."""
    curve, bits = job.curves[point.curve], job.keys.ber
    (network, believed), backend = curve.networks(draws, point.powers, device), curve.backend
    start = time.perf_counter()
    solution = solve(believed, backend.solver, **backend.keywords(network))
    status = solution.status.cpu()  # Waits for a GPU.
    seconds = time.perf_counter() - start
    # The baseline stands for a transmitter that knows nothing of the channel.
    if bits.symbols and bits.streams != "solver" and not isinstance(backend.solver, Naive):
        solution = canonical(believed, solution, bits.streams)
    if believed is not network:
        solution = curve.applied(solution, network, draws)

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
    if bits.symbols:
        counts = ber(network, solution, **without(vars(bits), "streams"), seed=job.keys.seed, first=draws.start)
        values |= {"bit_errors": counts.errors, "bits": counts.bits}
    if job.keys.designs:
        values |= {"H": network.H, "G": network.G, "B": solution.B, "F": solution.F, "W": solution.W}
        values |= {} if network.direct is None else {"direct": network.direct}
    origin = Origin(revision=backend.revision, kernel=backend.solver.kernel_name(backend.problem(believed)))
    arrays = {name: x.numpy(force=True) for name, x in values.items()}
    return arrays | {"history": thin_history(history.numpy(force=True))}, origin


def measure_bounds(job: Job, point: Point, draws: range, device: torch.device) -> Arrays:
    """Bounds on the worst NMSE in the true network, so whatever a design knew or minimized."""
    network = job.curves[point.curve].network(draws, point.powers, device)
    bounds = lower_bound(network, weights=[1 / count for count in network.topology.streams])
    return {"lower_bound": bounds.numpy(force=True)}


def describe_network(job: Job, point: Point) -> Arrays:
    """For exported designs: the keywords of `Network`, and each pair's antennas, which tell channels from padding."""
    curve = job.curves[point.curve]
    network = curve.network(range(1), point.powers)
    pairs, topology = len(network.streams), network.topology
    values = curve.scenario.keywords(curve.settings.points[point.powers]) | {
        "streams": network.streams,
        "relay_block_size": network.relay_block_size,
        "full_duplex": network.full_duplex,
        "source_antennas": topology.tx_antennas[:pairs],
        "destination_antennas": topology.rx_antennas[-pairs:],
    }
    return {name: np.asarray(value) for name, value in values.items() if value is not None}
