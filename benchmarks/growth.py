"""How the default call's time and memory grow with the batch, the pairs, the relay and the threads."""

from collections.abc import Iterator
from functools import partial

import torch

import torchrelay as tr
from benchmarks.measure import Bench, Case, Row


def growth(bench: Bench) -> Iterator[Row]:
    base = Case("")
    sweeps = [
        *(("batch", draws, base, draws) for draws in (1, 10, 100, 1000, 10_000, 100_000)),
        *(
            ("pairs", K, base._replace(pairs=K, relay_antennas=3 * K), n)
            for K, n in ((2, 512), (5, 256), (10, 64), (30, 8))
        ),
        *(("relay antennas", Nr, base._replace(relay_antennas=Nr), 1024) for Nr in (9, 30, 90, 256)),
    ]
    for axis, value, case, draws in sweeps[::4] if bench.quick else sweeps:
        net = bench.network(case, bench.draws(draws))
        # Each number of pairs would be a compilation of its own.
        for compiled in (False,) if bench.quick or axis == "pairs" else (False, True):
            yield {"axis": axis, "value": value} | _measured(bench, net, compiled)


def threads(bench: Bench) -> Iterator[Row]:
    net, before = bench.network(Case(""), bench.draws(12_000)), torch.get_num_threads()
    for count in (1, 2):
        torch.set_num_threads(count)
        for compiled in (False,) if bench.quick else (False, True):
            tr.solve(net[:1024], tr.ProjectedGradient(compile=compiled))
            yield {"axis": "threads", "value": count} | _measured(bench, net, compiled)
    torch.set_num_threads(before)


def _measured(bench: Bench, net: tr.Network, compiled: bool) -> Row:
    call = partial(tr.solve, net, tr.ProjectedGradient(compile=compiled))
    seconds, megabytes, sol = bench.peak(call)
    output = sum(x.numel() * x.element_size() for x in vars(sol).values() if x is not None) / 1e6
    if seconds < 10:
        seconds = min(seconds, bench.timed(call)[0])
    return {
        "path": "compiled" if compiled else "eager",
        "draws": len(net),
        "iterations": float(sol.iterations.double().mean()),
        "ms per draw": 1e3 * seconds / len(net),
        "peak MB": megabytes,
        "output MB": output,
    }
