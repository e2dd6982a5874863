"""How the default call's time and memory grow with the batch."""

import math
from functools import partial

from torch import Tensor

import torchrelay as tr
from benchmarks.bench import Bench
from benchmarks.findings import Findings, Row, Table, Target
from benchmarks.memory import peak_megabytes
from benchmarks.scenarios import ONE_WAY
from benchmarks.timing import in_turns, timed

_ROUNDS, _PATIENCE = 3, 1
_NOTE = f"""\
The default call in complex64; {ONE_WAY[0].name}. A time is the median of up to {_ROUNDS + 1} runs. Working memory is
the rise of the process's peak during the call, less the size of the result."""


def measure(bench: Bench) -> Findings:
    rows = [_row(bench, 10**power) for power in range(2 if bench.quick else 6)]
    yield Table("Batch", _NOTE, rows)
    case, used = f"{rows[-1]['draws']:,} draws", rows[-1]["working MB"]
    if not math.isnan(used):
        yield Target("memory beyond inputs and outputs", case, used, 500, unit=" MB", ceiling=True)


def _row(bench: Bench, draws: int) -> Row:
    network = bench.network(ONE_WAY[0], draws)
    tr.solve(network[:1])
    peak, (first, solution) = peak_megabytes(partial(timed, partial(tr.solve, network)), bench.device)
    result = sum(x.nbytes for x in vars(solution).values() if isinstance(x, Tensor)) / 1e6
    sample = in_turns({0: partial(bench.solving, network)}, bench.rounds(_ROUNDS), _PATIENCE, {0: first})[0]
    return {
        "draws": len(network),
        "iterations": float(solution.iterations.double().mean()),
        "ms a draw": 1e3 * sample["seconds"] / len(network),
        "result MB": round(result, 1),
        "working MB": round(max(peak - result, 0.0), 1),
    }
