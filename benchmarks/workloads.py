"""Calls that are timed in two versions of the library. Only the released interface is used, `options` apart."""

import warnings
from functools import partial
from typing import Any

import torch

import torchrelay as tr
from benchmarks.scenarios import Scenario
from benchmarks.timing import Sample, timed


def batch(scenario: Scenario, draws: int, dtype: torch.dtype, fill: float, **options: Any) -> Sample:
    call = partial(tr.solve, scenario.network(draws, dtype), tr.ProjectedGradient(**options))
    sample, solution = timed(call, fill)
    return sample | {"nmse": float(solution.worst_nmse.mean())}


def singly(scenario: Scenario, draws: int, dtype: torch.dtype, fill: float, **options: Any) -> Sample:
    network, solver = scenario.network(draws, dtype), tr.ProjectedGradient(**options)
    each = [network[i] for i in range(draws)]
    sample, found = timed(lambda: [tr.solve(draw, solver).worst_nmse for draw in each], fill)
    return sample | {"nmse": float(torch.stack(found).mean())}


def implicit(scenario: Scenario, draws: int, dtype: torch.dtype, fill: float, **options: Any) -> Sample:
    return both_passes(scenario.network(2 * draws, dtype), tr.ProjectedGradient(**options), "implicit")


def both_passes(network: tr.Network, solver: tr.Solver, backward: str) -> Sample:
    """Solve the first half of the draws, and differentiate two losses with respect to `H`.

    The value loss is the worst NMSE. The design loss scores `B` and `F` on channels to which a tenth of the second
    half is added. `seconds` is for the forward pass and the design loss, the costlier of the two.
    """
    (H, H_error), (G, G_error) = network.H.chunk(2), network.G.chunk(2)
    powers = {"source_power": network.source_power[0], "relay_power": network.relay_power[0]}
    other = tr.Network(H + 0.1 * H_error, G + 0.1 * G_error, **powers)
    H = H.clone().requires_grad_()
    forward, solution = timed(partial(tr.solve, tr.Network(H, G, **powers), solver, backward=backward))
    losses = {"value": solution.worst_nmse.mean(), "design": tr.mse(other, solution.B, solution.F).mean()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no reliable gradient")
        back = {name: timed(partial(loss.backward, retain_graph=True))[0]["seconds"] for name, loss in losses.items()}
    return back | {
        "forward": forward["seconds"],
        "seconds": forward["seconds"] + back["design"],
        "nmse": losses["value"].item(),
        "reliable": float(solution.gradient_reliable.double().mean()),
    }
