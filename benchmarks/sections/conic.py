"""The paper's conic algorithms and the simple designs, each to its own stop, and Table 1 in plain CVXPY."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchrelay as tr
from benchmarks.bench import Bench
from benchmarks.findings import Findings, Point, Row, Table
from benchmarks.goal import over_best
from benchmarks.plain_cvxpy import table1
from benchmarks.scenarios import ONE_WAY, RELAY_POWER, Scenario
from benchmarks.timing import Sample, timed

# A solver, its objective, and its draws with similar one-way users. The harder scenarios get a quarter of those.
_BACKENDS = {
    "socp": (tr.Alternating("socp"), "max", 16),
    "sdp": (tr.Alternating("sdp"), "max", 2),
    "simplified": (tr.Simplified(), "max", 16),
    "simplified_printed": (tr.Simplified("covariance"), "max", 4),
    "sum_mse": (tr.ProjectedGradient(), "sum", 256),
    "naive": (tr.Naive(), "max", 1024),
}
_PLAIN = "Table 1 in plain CVXPY"
_ITERATIONS = 2


def measure(bench: Bench) -> Findings:
    rows = [row for scenario in bench.scenarios for row in _to_own_stop(bench, scenario)]
    note = "One run each in complex128, on the first draws. Plain CVXPY uses Clarabel, cones and a random start."
    yield Table("Other solvers", note, rows)
    yield from (Point(row["scenario"], row["contender"], row["ms a draw"], row["over best"]) for row in rows)
    note = f"The mean of {_ITERATIONS} iterations from the same start; {ONE_WAY[0].name}."
    yield Table("An iteration of Table 1", note, [_iteration(bench, form) for form in ("socp", "sdp")])


def _to_own_stop(bench: Bench, scenario: Scenario) -> Iterator[Row]:
    def row(name: str, sample: Sample, B: Tensor, F: Tensor) -> Row:
        speed = {"draws": len(B), "ms a draw": 1e3 * sample["seconds"] / len(B)}
        quality = {"over best": over_best(bench, scenario, network[: len(B)], B, F)}
        return {"scenario": scenario.name, "contender": name} | speed | quality

    network = bench.network(scenario, dtype=torch.complex128)
    share = 1 if scenario in ONE_WAY else 1 / 4
    for name, (solver, objective, draws) in _BACKENDS.items():
        if name == "sdp" and scenario.two_way:
            continue  # It takes as long as all the others together.
        short = solver if name == "naive" else replace(solver, max_iterations=1)
        tr.solve(network[:1], short)
        first = network[: math.ceil(share * draws)]
        sample, solution = timed(partial(tr.solve, first, short if bench.quick else solver, objective=objective))
        yield row(name, sample, solution.B, solution.F)
    first = network[: math.ceil(share * 2)]
    yield row(_PLAIN, *_plain(first, form="socp", max_iterations=1 if bench.quick else 100, tolerance=1e-3))


def _iteration(bench: Bench, form: str) -> Row:
    network, iterations = bench.network(ONE_WAY[0], 8, torch.complex128), bench.rounds(_ITERATIONS)
    start = tr.solve(network[0], tr.Alternating(max_iterations=0))
    design = start.B.numpy(force=True), start.F.numpy(force=True)
    theirs, *_ = _plain(network[:1], form=form, start=design, max_iterations=iterations, tolerance=-np.inf)
    ours, solution = timed(partial(tr.solve, network, tr.Alternating(form, max_iterations=iterations, tolerance=0)))
    plain, own = theirs["seconds"] / iterations, ours["seconds"] / int(solution.iterations.sum())
    return {"form": form, "plain CVXPY, ms": 1e3 * plain, "Alternating, ms": 1e3 * own, "ratio": plain / own}


def _plain(network: tr.Network, **options: Any) -> tuple[Sample, Tensor, Tensor]:
    options |= {"source_power": float(network.source_power.max()), "relay_power": RELAY_POWER}
    draws = list(zip(network.H.numpy(force=True), network.G.numpy(force=True), strict=True))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # The designs are scored anew.
        sample, designs = timed(lambda: [table1(H, G, two_way=network.two_way, **options)[:2] for H, G in draws])
    B, F = (torch.from_numpy(np.stack(part)).to(network.H) for part in zip(*designs, strict=True))
    return sample, B, F
