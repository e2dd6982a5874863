"""The paper's conic algorithms and the simple designs, Table 1 in plain CVXPY, and the dual form against cones."""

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
from benchmarks.findings import Findings, Point, Row, Table, Target
from benchmarks.goal import over_best
from benchmarks.memory import peak_megabytes
from benchmarks.plain_cvxpy import table1
from benchmarks.scenarios import ONE_WAY, RELAY_POWER, TWO_WAY, Scenario
from benchmarks.timing import Sample, in_turns, timed

# A solver, its objective, and its draws with similar one-way users. The harder scenarios get a quarter of those,
# except in the dual form.
_BACKENDS = {
    "socp": (tr.Alternating("socp"), "max", 16),
    "sdp": (tr.Alternating("sdp"), "max", 2),
    "dual": (tr.Alternating("dual"), "max", 256),
    "simplified": (tr.Simplified(), "max", 16),
    "simplified, dual": (tr.Simplified(form="dual"), "max", 256),
    "simplified_printed": (tr.Simplified("covariance"), "max", 4),
    "sum_mse": (tr.ProjectedGradient(), "sum", 256),
    "naive": (tr.Naive(), "max", 1024),
}
_PLAIN = "Table 1 in plain CVXPY"
_ITERATIONS = 2
_DUAL_DRAWS, _CONE_DRAWS, _MANY_DRAWS = 256, 32, 10_000


def measure(bench: Bench) -> Findings:
    rows = [row for scenario in bench.scenarios for row in _to_own_stop(bench, scenario)]
    note = "One run each in complex128, on the first draws. Plain CVXPY uses Clarabel, cones and a random start."
    yield Table("Other solvers", note, rows)
    yield from (Point(row["scenario"], row["contender"], row["ms a draw"], row["over best"]) for row in rows)
    note = f"The mean of {_ITERATIONS} iterations from the same start; {ONE_WAY[0].name}."
    yield Table("An iteration of Table 1", note, [_iteration(bench, form) for form in ("socp", "sdp")])
    yield from _dual_against_cones(bench)


def _dual_against_cones(bench: Bench) -> Findings:
    rows = []
    for scenario in (each for each in bench.scenarios if each in (*ONE_WAY, TWO_WAY)):
        network = bench.network(scenario, _DUAL_DRAWS, torch.complex128)
        for backward in (False,) if scenario.two_way else (False, True):
            case = scenario.name + (", both passes" if backward else "")
            turns = {}
            for form, part in (("dual", network), ("socp", network[:_CONE_DRAWS])):
                solver = tr.Alternating(form, max_iterations=2 if bench.quick else 100)
                _turn(part[:1], solver, backward)
                turns[form] = partial(_turn, part, solver, backward)
            samples = in_turns(turns, bench.rounds(3), patience=8)
            dual, cones = (each["an iteration"] * samples["dual"]["iterations"] for each in samples.values())
            rows.append({"case": case, "socp, ms": 1e3 * cones, "dual, ms": 1e3 * dual, "ratio": cones / dual})
            yield Target("dual form against socp", case, cones / dual, 10 if scenario.two_way else 20)

        ours, theirs = (
            tr.solve(network, tr.Alternating(form, max_iterations=5, tolerance=0)).mse.amax(-1)
            for form in ("dual", "socp")
        )
        share = float(torch.isclose(ours, theirs, rtol=1e-5, atol=0).double().mean())
        yield Target("draws within 1e-5 of socp after 5 iterations", scenario.name, 100 * share, 95, unit="%")
        if scenario in (ONE_WAY[0], TWO_WAY):
            many = bench.network(scenario, _MANY_DRAWS, torch.complex128)
            peak, _ = peak_megabytes(partial(tr.solve, many, tr.Alternating("dual", max_iterations=2)), bench.device)
            yield Target("dual form's memory for 10,000 draws", scenario.name, peak, 1000, unit=" MB", ceiling=True)
    note = (
        f"A draw of `Alternating` to its own stop, among {_DUAL_DRAWS}. The cones go draw by draw, so they run on the "
        f"first {_CONE_DRAWS}, and their time is scaled to the mean iterations of all."
    )
    yield Table("The dual form", note, rows)


def _turn(network: tr.Network, solver: tr.Alternating, backward: bool) -> Sample:
    """One solve, with the mean `iterations` of a draw and the seconds for `an iteration` of one."""

    def call() -> tr.Solution:
        H = network.H.detach().requires_grad_(backward)
        powers = {"source_power": network.source_power, "relay_power": network.relay_power}
        solution = tr.solve(tr.Network(H, network.G, **powers, two_way=network.two_way), solver)
        if backward:
            solution.worst_nmse.sum().backward()
        return solution

    sample, solution = timed(call)
    total = int(solution.iterations.sum())
    return sample | {"iterations": total / len(solution.B), "an iteration": sample["seconds"] / total}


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
        first = network[: draws if getattr(solver, "form", None) == "dual" else math.ceil(share * draws)]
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
