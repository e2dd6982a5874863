"""Whether the default kernel is the faster one, from the smallest networks to the largest."""

from functools import partial

import torch

import torchrelay as tr
from benchmarks.bench import Bench
from benchmarks.findings import Findings, Row, Table, Target
from benchmarks.scenarios import Scenario
from benchmarks.timing import Sample, in_turns, timed
from benchmarks.workloads import runs_natively

# Pairs, then the antennas of a source, the relay and a destination; and the larger batch.
_SIZES = [
    (Scenario("", 1, 1, 1, 1), 1024),
    (Scenario("", 3, 3, 9, 3), 512),
    (Scenario("", 3, 3, 256, 3), 128),
    (Scenario("", 5, 3, 15, 3), 128),
    (Scenario("", 10, 3, 30, 3), 32),
    (Scenario("", 30, 1, 32, 1), 32),
    (Scenario("", 30, 3, 90, 3), 16),
    (Scenario("", 30, 2, 256, 2), 16),
    (Scenario("", 2, 8, 16, 8), 128),
    (Scenario("", 2, 16, 32, 16), 32),
    (Scenario("", 2, 32, 64, 32), 16),
    (Scenario("", 8, 2, 32, 2, two_way=True), 32),
]
_ITERATIONS = 20
_ROUNDS, _PATIENCE = 3, 0.6
_NOTE = f"""\
Milliseconds a draw in complex64 at Ps = 10 dB, for one start of at most {_ITERATIONS} iterations: medians of up to
{_ROUNDS} turns. The kernel that the default takes is the one whose result it returns to the last bit. Where that is
torch, the ratio is 1 but for noise."""


def measure(bench: Bench) -> Findings:
    sizes = _SIZES[1:3] if bench.quick else _SIZES
    rows = [_row(bench, scenario, draws) for scenario, larger in sizes for draws in (1, larger)]
    yield Table("Sizes", _NOTE, rows)
    if ratios := [row["torch / default"] for row in rows if row["default takes"] != "torch"]:
        case = f"the least of the {len(ratios)} cases in {len(rows)} where the default is not torch itself"
        yield Target("the default kernel against torch", case, min(ratios), 1)


def _row(bench: Bench, scenario: Scenario, draws: int) -> Row:
    network, designs = bench.network(scenario, draws), {}

    def turn(kernel: str | None) -> Sample:
        solver = tr.ProjectedGradient(max_iterations=_ITERATIONS, restarts=0, kernel=kernel)
        sample, solution = timed(partial(tr.solve, network, solver), bench.fill / 4)
        designs[kernel] = solution.F
        return sample

    kernels = ("torch", "native") if runs_natively(network) else ("torch",)
    samples = in_turns({k: partial(turn, k) for k in (None, *kernels)}, bench.rounds(_ROUNDS), _PATIENCE)
    ms = {kernel or "default": 1e3 * sample["seconds"] / len(network) for kernel, sample in samples.items()}
    return {
        "K, Ns, Nr, Nd": ", ".join(map(str, scenario[1:5])) + ", two-way" * scenario.two_way,
        "draws": len(network),
        **ms,
        "default takes": next((kernel for kernel in kernels if torch.equal(designs[kernel], designs[None])), "a mix"),
        "torch / default": ms["torch"] / ms["default"],
    }
