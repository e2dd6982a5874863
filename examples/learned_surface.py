"""Train a network that sets a surface's phases, without labels, and compare it with the solver in rate and time.

A base station serves three users, directly and through a passive surface. The network puts out the phases, a closed
form gives the precoders, and the loss is the sum rate itself. The result is used alone, and as the solver's start.

    python examples/learned_surface.py
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchrelay as tr

USERS, ANTENNAS, ELEMENTS, POWER = 3, 4, 64, 10.0
Design = tuple[Tensor, Tensor]


def networks(draws: int, first: int) -> tr.Network:
    """Rayleigh fading. With random phases, the surface's path is 10 dB weaker than the direct one."""
    sizes = {"pairs": USERS, "source_antennas": ANTENNAS, "destination_antennas": 1, "normalize": False, "first": first}
    H, G = tr.rayleigh(draws, **sizes, relay_antennas=ELEMENTS, seed=0)
    _, direct = tr.rayleigh(draws, **sizes, relay_antennas=ANTENNAS, seed=1)
    H = H[:, :1] * (0.1 / ELEMENTS) ** 0.5  # All users share the base station's link to the surface.
    return tr.Network(H, G, direct=direct.unsqueeze(2), source_power=POWER, base_station=True, passive=True)


def precoded(net: tr.Network, phases: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Regularized zero forcing for `phases` `(draws, elements)`.

    Return the beams `(draws, antennas, users)`, each user's gain `(draws, users)`, and each element's part of that.
    """
    H, reflected = net.H[:, 0], net.G[:, :, 0] * torch.exp(1j * phases).unsqueeze(1)
    channels = net.direct[:, :, 0, 0] + reflected @ H
    beams = torch.linalg.solve(channels @ channels.mH + USERS / POWER * torch.eye(USERS), channels).mH
    beams = beams * (POWER / USERS) ** 0.5 / beams.norm(dim=1, keepdim=True)
    return beams, (channels * beams.mT).sum(2), reflected * (H @ beams).mT


def design_of(net: tr.Network, phases: Tensor) -> Design:
    """`B` is `(draws, users, antennas, 1)`, and `F` has a 1 x 1 block for each element."""
    return precoded(net, phases)[0].mT.unsqueeze(-1), torch.exp(1j * phases)[..., None, None]


class Phases(nn.Module):
    """Each round turns every element by what it adds to each user's signal. All elements and users share the layers."""

    def __init__(self, rounds: int = 4, width: int = 16) -> None:
        super().__init__()
        self.rounds = nn.ModuleList(
            nn.Sequential(nn.Linear(5, width), nn.ReLU(), nn.Linear(width, 2)) for _ in range(rounds)
        )

    def forward(self, net: tr.Network) -> Design:
        phases = torch.zeros(len(net), ELEMENTS)
        for layers in self.rounds:
            _, gains, parts = precoded(net, phases)
            shares = ELEMENTS * parts / gains.unsqueeze(2)
            level = gains.abs().log().unsqueeze(2).expand(shares.shape)
            features = torch.stack([shares.real, shares.imag, shares.abs(), level, level - level.mean(1, True)], -1)
            # The users' votes add up to a vector, whose angle is the turn.
            along, across = layers(features).sum(1).unbind(-1)
            phases = phases + torch.atan2(across, 1 + along)
        return design_of(net, phases)


def train(steps: int, first: int) -> Phases:
    model = Phases()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        net = networks(64, first + 64 * step)
        optimizer.zero_grad()
        tr.rate(net, *model(net)).sum(-1).mean().neg().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimizer.step()
        schedule.step()
    return model


def solved(net: tr.Network, init: Design | None = None, **options: int) -> Design:
    sol = tr.solve(net, tr.ProjectedGradient(**options), objective="sum_rate", init=init)
    return sol.B, sol.F


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--test-draws", type=int, default=1000)
    parser.add_argument("--plot", type=Path, default=Path("runs/learned_surface.png"))
    arguments = parser.parse_args()
    torch.manual_seed(0)

    start = time.process_time()
    model = train(arguments.steps, first=arguments.test_draws)
    print(f"trained in {time.process_time() - start:.0f} s")

    net = networks(arguments.test_draws, first=0)
    methods: dict[str, Callable[[], Design]] = {
        "random phases": lambda: design_of(net, 2 * torch.pi * torch.rand(len(net), ELEMENTS)),
        "network": lambda: model(net),
        "network, then solver": lambda: solved(net, model(net)),
        "solver, one start": lambda: solved(net, restarts=0),
        "solver": lambda: solved(net),
    }
    axes = Figure(figsize=(5.5, 3.6), layout="constrained").subplots()
    for (name, method), marker in zip(methods.items(), "xoDvs", strict=True):
        with torch.no_grad():
            start, design = time.process_time(), method()
            milliseconds = 1e3 * (time.process_time() - start) / len(net)
            rates = tr.rate(net, *design).sum(-1)
        interval = 1.96 * rates.std() / len(rates) ** 0.5
        print(f"{name:22} sum rate {rates.mean():.2f} +- {interval:.2f} (95%), {milliseconds:.3f} ms a draw")
        axes.semilogx(milliseconds, rates.mean(), marker, label=name)
    axes.set(xlabel="processor time for a draw, ms", ylabel="sum rate, bits per channel use")
    axes.legend()
    arguments.plot.parent.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(arguments.plot, dpi=130)


if __name__ == "__main__":
    main()
