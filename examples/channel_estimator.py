"""Train a channel estimator end to end through the solver, against the same one trained on estimation error.

The relay designs on estimates from noisy pilots, and the true channels judge the design.

    python examples/channel_estimator.py
"""

import argparse
import copy
import itertools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchrelay as tr

POWERS = {"source_power": 30.0, "relay_power": 100.0}
PILOT_NOISE = 0.1  # relative to the channels' power
Batch = tuple[Tensor, Tensor, Tensor, Tensor]


class Estimator(nn.Module):
    """A linear map of each hop's pilots. For Gaussian channels the best one in estimation error is linear."""

    def __init__(self) -> None:
        super().__init__()
        self.up, self.down = (nn.Parameter(torch.eye(4, dtype=torch.complex64)) for _ in range(2))

    def forward(self, H_seen: Tensor, G_seen: Tensor) -> tuple[Tensor, Tensor]:
        return self.up @ H_seen, G_seen @ self.down


def batches(size: int, seed: int) -> Iterator[Batch]:
    """True channels, correlated at the relay, and what the pilots show of them."""
    sizes = {"pairs": 2, "source_antennas": 2, "relay_antennas": 4, "destination_antennas": 2}
    for first in itertools.count(0, size):
        H, G = tr.kronecker(size, **sizes, relay_correlation=0.6, seed=seed, first=first)
        H_noise, G_noise = tr.rayleigh(size, **sizes, seed=seed + 1, first=first)
        yield H, G, H + PILOT_NOISE**0.5 * H_noise, G + PILOT_NOISE**0.5 * G_noise


def estimation_error(estimator: Estimator, batch: Batch) -> Tensor:
    H, G, *seen = batch
    H_hat, G_hat = estimator(*seen)
    return (H_hat - H).abs().square().mean() + (G_hat - G).abs().square().mean()


def worst_nmse(estimator: Callable[..., tuple[Tensor, Tensor]], batch: Batch) -> Tensor:
    H, G, *seen = batch
    design = tr.RelayLayer(tr.ProjectedGradient(restarts=0, max_iterations=250), **POWERS)(*estimator(*seen))
    # The relay scales to its limit on what really arrives. Otherwise a low estimate would buy it extra power.
    arriving = design.F.unsqueeze(1) @ H @ design.B
    load = arriving.abs().square().sum((1, 2, 3)) + design.F.abs().square().sum((1, 2))
    F = design.F * (POWERS["relay_power"] / load).sqrt()[:, None, None]
    return tr.mse(tr.Network(H, G, **POWERS), design.B, F).amax(-1) / 2


def trained(start: Estimator, loss: Callable[[Estimator, Batch], Tensor], steps: int, seed: int) -> Estimator:
    estimator = copy.deepcopy(start)
    optimizer = torch.optim.Adam(estimator.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for batch in itertools.islice(batches(128, seed), steps):
        optimizer.zero_grad()
        loss(estimator, batch).mean().backward()
        nn.utils.clip_grad_norm_(estimator.parameters(), 0.1)
        optimizer.step()
        schedule.step()
    return estimator


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=80)
    parser.add_argument("--test-draws", type=int, default=4000)
    parser.add_argument("--plot", type=Path, default=Path("runs/channel_estimator.png"))
    arguments = parser.parse_args()
    # A few draws of each batch pass on no gradient, which training can spare.
    warnings.simplefilter("ignore", tr.GradientWarning)

    baseline = trained(Estimator(), estimation_error, 500, seed=0)
    end_to_end = trained(baseline, worst_nmse, arguments.steps, seed=2)

    fresh = next(batches(arguments.test_draws, seed=4))
    with torch.no_grad():
        scores = {
            "raw pilots": worst_nmse(Estimator(), fresh),
            "trained on estimation error": worst_nmse(baseline, fresh),
            "trained end to end": worst_nmse(end_to_end, fresh),
            "true channels": worst_nmse(lambda *_: fresh[:2], fresh),
        }
    axes = Figure(figsize=(5.5, 3.6), layout="constrained").subplots()
    for (name, score), line in zip(scores.items(), (":", "--", "-", "-."), strict=True):
        print(f"{name:28} worst NMSE {score.mean():.4f}")
        axes.ecdf(score, label=name, linestyle=line)
    gain = scores["trained on estimation error"] - scores["trained end to end"]
    print(f"gain of end to end: {gain.mean():.4f} +- {1.96 * gain.std() / len(gain) ** 0.5:.4f} (95%)")
    axes.set(xlabel="worst-user NMSE on the true channels", ylabel="share of fresh draws")
    axes.legend()
    arguments.plot.parent.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(arguments.plot, dpi=130)


if __name__ == "__main__":
    main()
