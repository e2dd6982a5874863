"""Calls that are timed in two versions of the library, so they use only the baseline's interface.

Each workload takes a scenario and the `best` known costs of the draws to solve, and says how far it ends
`over best`.
"""

import warnings
from functools import partial
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

import torchrelay as tr
from benchmarks.scenarios import ONE_WAY, Scenario
from benchmarks.timing import Sample, timed


def runs_natively(network: tr.Network | None = None) -> bool:
    network = ONE_WAY[0].network(1) if network is None else network[:1]
    try:
        tr.solve(network, tr.ProjectedGradient(max_iterations=1, kernel="native"))
    except (ImportError, RuntimeError, ValueError):
        return False
    return True


def batch(scenario: Scenario, best: NDArray, fill: float, dtype: torch.dtype, device: Any, **options: Any) -> Sample:
    network, solver = scenario.network(len(best), dtype, device), tr.ProjectedGradient(**options)
    sample, found = timed(partial(tr.solve, network, solver, objective=scenario.objective), fill)
    return sample | _quality(scenario, best, network, found.B, found.F, found.iterations)


def singly(scenario: Scenario, best: NDArray, fill: float, dtype: torch.dtype, device: Any) -> Sample:
    """One draw at a time, which includes building its `Network`."""
    network = scenario.network(len(best), dtype, device)
    channels = list(zip(network.H, network.G, strict=True))
    sample, found = timed(lambda: [tr.solve(scenario.built(H, G)) for H, G in channels], fill)
    parts = (torch.stack([getattr(each, name) for each in found]) for name in ("B", "F", "iterations"))
    return sample | _quality(scenario, best, network, *parts)


def training(scenario: Scenario, best: NDArray, fill: float, dtype: torch.dtype, device: Any, loss: str) -> Sample:
    """Both passes in the implicit mode, with the `"value"` or the `"design"` loss of `both_passes`."""
    network = scenario.network(2 * len(best), dtype, device)
    sample, found = _passes(network, tr.ProjectedGradient(), "implicit", (loss,))
    quality = _quality(scenario, best, network[: len(best)], found.B, found.F, found.iterations)
    return sample | quality | {"seconds": sample["forward"] + sample[loss]}


def both_passes(network: tr.Network, solver: tr.Solver, backward: str) -> Sample:
    """Solve the first half of the draws, and time the `forward` pass and the derivatives of two losses by `H`.

    The `value` loss is the worst NMSE. The `design` loss scores `B` and `F` on channels to which a tenth of the second
    half is added.
    """
    return _passes(network, solver, backward, ("value", "design"))[0]


def _passes(
    network: tr.Network, solver: tr.Solver, backward: str, names: tuple[str, ...]
) -> tuple[Sample, tr.Solution]:
    (H, H_error), (G, G_error) = network.H.chunk(2), network.G.chunk(2)
    rest = {"source_power": network.source_power[0], "relay_power": network.relay_power[0]}
    rest["direct"] = None if network.direct is None else network.direct[: len(H)]
    other = tr.Network(H + 0.1 * H_error, G + 0.1 * G_error, **rest)
    H = H.clone().requires_grad_()
    forward, solution = timed(partial(tr.solve, tr.Network(H, G, **rest), solver, backward=backward))
    losses = {"value": solution.worst_nmse.mean(), "design": tr.mse(other, solution.B, solution.F).mean()}
    sample = {"forward": forward["seconds"], "reliable": float(solution.gradient_reliable.double().mean())}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no reliable gradient")
        for name in names:
            back, (gradient,) = timed(partial(torch.autograd.grad, losses[name], H, retain_graph=True))
            sample |= {name: back["seconds"], "with a gradient": float(gradient.flatten(1).any(1).double().mean())}
    return sample, solution


def _quality(scenario: Scenario, best: NDArray, network: tr.Network, B: Tensor, F: Tensor, steps: Tensor) -> Sample:
    ratios = scenario.cost(network, B, F).numpy() / best
    return {"over best": float(ratios.mean()), "steps": float(steps.double().mean())}
