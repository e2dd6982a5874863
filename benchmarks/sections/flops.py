"""The share of one core's measured peak flop rate that an iteration reaches, in single precision."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from benchmarks.bench import Bench
from benchmarks.findings import Findings, Table, Target
from benchmarks.scenarios import ONE_WAY, Scenario
from benchmarks.timing import Sample, timed

_SHORT, _LONG = 10, 40
_ROUNDS = 7
_NOTE = f"""\
An iteration's time is the slope between calls of {_SHORT} and {_LONG} iterations, with `tolerance=0, restarts=0`. The
peak is the best rate of a large product of real matrices, by NumPy or torch. Every time is the least of {_ROUNDS}
turns, as befits a peak."""


def iteration_flops(scenario: Scenario) -> int:
    """Those of the products and inverses in one value and gradient, for one-way users with a stream on each antenna.

    A complex multiplication with its addition is 8 flops, and a Hermitian result counts by its lower triangle. The
    L-BFGS update and all work entry by entry count for the time but not here.
    """
    own, relay = scenario.source_antennas, scenario.relay_antennas
    streams = scenario.pairs * own
    filters = 2 * (streams * (streams + 1) // 2) * (relay + streams)
    products = streams * relay * (13 * streams + 8 * own)
    receivers = scenario.pairs * ((own * (own + 1) // 2) * (streams + own) + own**2 * (own + 2 * streams))
    return 8 * (filters + products + receivers)


def measure(bench: Bench) -> Findings:
    if bench.kernels[0] != "native":
        yield Table("Flop rate", "Skipped: it is that of the native kernel.")
        return
    side = 256 if bench.quick else 2048
    A, B = np.random.default_rng(0).random((2, side, side), np.float32)
    tensors = torch.from_numpy(A), torch.from_numpy(B)
    products = {"NumPy": partial(np.matmul, A, B), "torch": partial(torch.mm, *tensors)}
    turns: dict[object, Callable[[], Sample]] = {
        name: lambda product=product: timed(product)[0] for name, product in products.items()
    }
    for scenario in ONE_WAY:
        fixed = partial(bench.solving, bench.network(scenario), tolerance=0, restarts=0, kernel="native")
        turns |= {(scenario, steps): partial(fixed, max_iterations=steps) for steps in (_SHORT, _LONG)}
    rounds = [{key: turn() for key, turn in turns.items()} for _ in range(bench.rounds(_ROUNDS))]
    least = {key: min((each[key] for each in rounds), key=lambda sample: sample["seconds"]) for key in turns}

    rates = {name: 2e-9 * side**3 / least[name]["seconds"] for name in products}
    rows = []
    for scenario in ONE_WAY:
        short, long = least[scenario, _SHORT], least[scenario, _LONG]
        seconds = (long["seconds"] - short["seconds"]) / (long["iterations"] - short["iterations"]) / bench.count()
        flops = iteration_flops(scenario)
        rate = 1e-9 * flops / seconds
        rows.append({"what": f"an iteration, {scenario.name}", "flops": flops, "us": 1e6 * seconds, "Gflop/s": rate})
        yield Target("the share of the peak flop rate", scenario.name, 100 * rate / max(rates.values()), 30, 60, "%")
    rows += [{"what": f"a product of side {side:,}, {name}", "Gflop/s": rate} for name, rate in rates.items()]
    yield Table("Flop rate", _NOTE, rows)
