"""What `lower_bound` costs, in default solves on the torch kernel."""

from functools import partial

import torchrelay as tr
from benchmarks.bench import DTYPES, Bench, dtype_name
from benchmarks.findings import Findings, Row, Table, Target
from benchmarks.scenarios import ONE_WAY
from benchmarks.timing import Sample, in_turns, timed

_CASES = (ONE_WAY[0], DTYPES[0]), (ONE_WAY[1], DTYPES[0]), (ONE_WAY[0], DTYPES[1])
_ROUNDS, _PATIENCE = 3, 1.5
_NOTE = f"""\
Milliseconds a draw: medians of up to {_ROUNDS} turns. The last column is the mean of the bound over the worst MSE of
the default call's design."""


def measure(bench: Bench) -> Findings:
    rows = []
    for scenario, dtype in _CASES[:1] if bench.quick else _CASES:
        case = f"{scenario.name}, {dtype_name(dtype)}"
        rows.append({"case": case} | _row(bench, bench.network(scenario, dtype=dtype)))
        yield Target("the lower bound, in default torch solves", case, rows[-1]["ratio"], 4, ceiling=True)
    yield Table("The lower bound", _NOTE, rows)


def _row(bench: Bench, network: tr.Network) -> Row:
    reached = tr.solve(network).mse.amax(-1)

    def bounding() -> Sample:
        sample, bound = timed(partial(tr.lower_bound, network), bench.fill)
        return sample | {"share": float((bound / reached).mean())}

    turns = {"bound": bounding, "torch solve": partial(bench.solving, network, kernel="torch")}
    samples = in_turns(turns, bench.rounds(_ROUNDS), _PATIENCE)
    ms = {name: 1e3 * sample["seconds"] / len(network) for name, sample in samples.items()}
    ratios = {"ratio": ms["bound"] / ms["torch solve"], "bound / design": samples["bound"]["share"]}
    return {"draws": len(network)} | ms | ratios
