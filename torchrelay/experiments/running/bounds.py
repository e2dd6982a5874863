"""Computing the lower bounds that a job's folder lacks, once for all curves that share a network."""

import warnings

import torch

from torchrelay.experiments.config.curve import Curve
from torchrelay.experiments.config.job import Job
from torchrelay.experiments.results.chunks import Arrays
from torchrelay.experiments.results.progress import progress_bar
from torchrelay.experiments.results.settings import Powers
from torchrelay.experiments.results.store import Store
from torchrelay.experiments.running.schedule import batch_size, in_turn
from torchrelay.scoring.bound import lower_bound
from torchrelay.utils.warnings import InvalidDrawWarning


def bound_missing(job: Job, store: Store, device: torch.device) -> None:
    """Do this shard's share."""
    points = {chunks: point for point, chunks in store.bounds.items()}.values()
    gaps = {at: store.bounds[at].missing(job.keys.shard.share(job.curves[at.curve].realizations)) for at in points}
    total = sum(len(gap) for own in gaps.values() for gap in own)
    sizes = [job.keys.chunk_size or batch_size(curve, device) for curve in job.curves]
    with progress_bar(desc="lower bound", total=total, unit="draw", disable=not total) as progress:
        for point, draws in in_turn(gaps, sizes):
            curve = job.curves[point.curve]
            store.write_bounds(point, draws, _bounds(curve, curve.points[point.powers], draws, device))
            progress.update(len(draws))


def _bounds(curve: Curve, powers: Powers, draws: range, device: torch.device) -> Arrays:
    """On the worst NMSE in the true network, so whatever a design knew or minimized."""
    network = curve.network(draws, powers, device)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InvalidDrawWarning)  # The report counts them.
        bounds = lower_bound(network, weights=[1 / count for count in network.topology.streams])
    return {"lower_bound": bounds.numpy(force=True)}
