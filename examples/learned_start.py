"""Learn a warm start through a few unrolled iterations, against the same iterations from the built-in start.

A small network looks at the built-in start and shifts power between its streams, at the sources and at the relay.

    python examples/learned_start.py
"""

import argparse
import warnings
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchrelay as tr

ITERATIONS, STREAMS = 3, 2


def networks(draws: int, seed: int) -> tr.Network:
    H, G = tr.rayleigh(
        draws, pairs=3, source_antennas=STREAMS, relay_antennas=6, destination_antennas=STREAMS, seed=seed
    )
    return tr.Network(H, G, source_power=30, relay_power=100)


def iterate(net: tr.Network, iterations: int, init: tuple[Tensor, Tensor] | None = None) -> tr.Solution:
    solver = tr.ProjectedGradient(max_iterations=iterations, tolerance=0, restarts=0)
    return tr.solve(net, solver, init=init, backward="unroll")


class Start(nn.Module):
    """The same layers serve every user, and each sees its own features beside the mean of all users'."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(8 * STREAMS, 64), nn.GELU(), nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 2 * STREAMS)
        )
        for parameter in self.layers[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, net: tr.Network) -> tuple[Tensor, Tensor]:
        first = iterate(net, 0)
        arriving = net.H @ first.B
        S = arriving.transpose(1, 2).flatten(2)
        D = torch.linalg.solve(S @ S.mH + torch.eye(S.shape[1]), S)
        delivered = first.W.mH @ net.G @ first.F.unsqueeze(1) @ arriving
        per_stream = [
            arriving.norm(dim=2),
            first.W.norm(dim=2),
            1 - (D.conj() * S).real.sum(1).view(len(net), -1, STREAMS),  # the first hop's error
            1 - delivered.diagonal(dim1=2, dim2=3).real,  # the error from end to end
        ]
        features = torch.cat(per_stream, -1).log()
        features = torch.cat([features, 3 * (features - features.mean(1, keepdim=True))], -1)
        at_source, at_relay = self.layers(features).exp().chunk(2, -1)
        B = first.B * at_source.unsqueeze(2)
        B = B * (net.source_power / B.abs().square().sum((2, 3))).sqrt()[..., None, None]
        return B, first.F + (first.F @ S * (at_relay.flatten(1).unsqueeze(1) - 1)) @ D.mH


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--test-draws", type=int, default=4000)
    parser.add_argument("--plot", type=Path, default=Path("runs/learned_start.png"))
    arguments = parser.parse_args()
    # A few draws of each batch pass on no gradient, which training can spare.
    warnings.filterwarnings("ignore", ".*no reliable gradient")

    torch.manual_seed(0)
    start = Start()
    optimizer = torch.optim.Adam(start.parameters(), lr=5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, arguments.steps)
    for step in range(arguments.steps):
        net = networks(128, seed=1 + step)
        optimizer.zero_grad()
        iterate(net, ITERATIONS, start(net)).worst_nmse.mean().backward()
        nn.utils.clip_grad_norm_(start.parameters(), 0.05)
        optimizer.step()
        schedule.step()

    fresh = networks(arguments.test_draws, seed=0)
    with torch.no_grad():
        # Any `init` has its relay matrix refitted first. The untrained network shows what that alone is worth.
        starts = {"built-in start": None, "untrained network": Start()(fresh), "learned start": start(fresh)}
        curves = {name: iterate(fresh, 15, init).history / STREAMS for name, init in starts.items()}
        converged = tr.solve(fresh).worst_nmse.mean()
    axes = Figure(figsize=(5.5, 3.6), layout="constrained").subplots()
    for (name, curve), style in zip(curves.items(), ("s--", "^:", "o-"), strict=True):
        print(f"{name:18} worst NMSE {curve[:, ITERATIONS].mean():.4f} after {ITERATIONS} iterations")
        axes.plot(curve.mean(0), style, label=name, markersize=4)
    gain = (curves["built-in start"] - curves["learned start"])[:, ITERATIONS]
    print(f"converged: {converged:.4f}")
    print(f"gain of the learned start: {gain.mean():.4f} +- {1.96 * gain.std() / len(gain) ** 0.5:.4f} (95%)")
    axes.axhline(converged, color="grey", linewidth=0.8, label="converged")
    axes.set(xlabel="iterations", ylabel="worst-user NMSE on fresh draws")
    axes.legend()
    arguments.plot.parent.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(arguments.plot, dpi=130)


if __name__ == "__main__":
    main()
