"""Train the phases of a reflecting surface through the solver, against random phases.

The surface stands beside the relay and adds a path to both hops. Its phases are set once for the site, while the
precoders and the relay matrix are designed anew for every draw of the fading.

    python examples/reflecting_surface.py
"""

import argparse
import time
import warnings
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchrelay as tr

ELEMENTS, RELAY_ANTENNAS = 64, 4
USERS = {"pairs": 2, "source_antennas": 2, "destination_antennas": 2}
DIRECT_GAIN = 0.1  # of the paths that miss the surface
STEADY_SHARE = 0.8  # of the power between a user and the surface; the rest fades


class Site:
    """What never changes: the steady part of the users' links to the surface, and the surface's link to the relay."""

    def __init__(self) -> None:
        self.steady = tr.rayleigh(1, **USERS, relay_antennas=ELEMENTS, seed=0)
        link, _ = tr.rayleigh(
            1, pairs=1, source_antennas=ELEMENTS, relay_antennas=RELAY_ANTENNAS, destination_antennas=1, seed=1
        )
        self.to_relay = link * DIRECT_GAIN**0.5  # With random phases, the surface is as strong as the other paths.

    def channels(self, phases: Tensor, draws: int, first: int) -> tuple[Tensor, Tensor]:
        """`H` and `G` with the surface at `phases`, which are `(elements,)` or `(draws, elements)`."""
        H, G = tr.rayleigh(draws, **USERS, relay_antennas=RELAY_ANTENNAS, seed=2, first=first)
        fading = tr.rayleigh(draws, **USERS, relay_antennas=ELEMENTS, seed=3, first=first)
        up, down = (
            STEADY_SHARE**0.5 * a + (1 - STEADY_SHARE) ** 0.5 * b for a, b in zip(self.steady, fading, strict=True)
        )
        down = down * (ELEMENTS / RELAY_ANTENNAS) ** 0.5  # to the variance of G
        reflected = self.to_relay * torch.exp(1j * phases)[..., None, None, :]
        return DIRECT_GAIN**0.5 * H + reflected @ up, DIRECT_GAIN**0.5 * G + down @ reflected.mT


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--test-draws", type=int, default=4000)
    parser.add_argument("--plot", type=Path, default=Path("runs/reflecting_surface.png"))
    arguments = parser.parse_args()
    # A rare draw passes on no gradient, which training can spare.
    warnings.filterwarnings("ignore", ".*no reliable gradient")

    torch.manual_seed(0)
    site, unseen = Site(), arguments.test_draws
    # The loss is the optimal value, so the envelope mode serves.
    layer = tr.RelayLayer(source_power=30, relay_power=100, backward="envelope")
    phases = nn.Parameter(2 * torch.pi * torch.rand(ELEMENTS))
    settings = {"random phases": 2 * torch.pi * torch.rand(unseen, ELEMENTS), "initial phases": phases.detach().clone()}
    optimizer = torch.optim.Adam([phases], lr=0.2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, arguments.steps)
    start = time.perf_counter()
    for step in range(arguments.steps):
        optimizer.zero_grad()
        layer(*site.channels(phases, 64, first=unseen + 64 * step)).worst_nmse.mean().backward()
        optimizer.step()
        schedule.step()
    print(f"trained in {time.perf_counter() - start:.0f} s")

    settings["trained phases"] = phases.detach()
    scores = {name: layer(*site.channels(each, unseen, first=0)).worst_nmse for name, each in settings.items()}
    axes = Figure(figsize=(5.5, 3.6), layout="constrained").subplots()
    for (name, score), line in zip(scores.items(), ("--", ":", "-"), strict=True):
        print(f"{name:16} worst NMSE {score.mean():.4f}")
        axes.ecdf(score, label=name, linestyle=line)
    gain = scores["random phases"] - scores["trained phases"]
    print(f"gain of training: {gain.mean():.4f} +- {1.96 * gain.std() / len(gain) ** 0.5:.4f} (95%)")
    axes.set(xlabel="worst-user NMSE", ylabel="share of unseen draws")
    axes.legend()
    arguments.plot.parent.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(arguments.plot, dpi=130)


if __name__ == "__main__":
    main()
