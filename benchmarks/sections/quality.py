"""How far the default call ends above long searches from many starts, on the networks of `benchmarks.families`."""

from typing import NamedTuple

import torch
from torch import Tensor

import torchrelay as tr
from benchmarks.bench import DTYPES, Bench, dtype_name
from benchmarks.families import POWERS_DB, Family, family
from benchmarks.findings import Findings, Row, Table, Target

_SEEDS, _DRAWS = range(10_000, 11_250), 8  # The solver's constants were chosen on seeds below 1,000.
_LONG = tr.ProjectedGradient(tolerance=2e-4, restarts=63, seed=99)
_CLIMB, _STEPS_DB = tr.ProjectedGradient(tolerance=_LONG.tolerance), (60, 40, 20, 0)
_OFF, _FAR_OFF, _MOST_OFF = 2, 10, 0.5  # in percent
_NOTE = f"""\
The families of seeds {_SEEDS[0]} to {_SEEDS[-1]}, with {_DRAWS} draws each and powers from {POWERS_DB[0]} to
{POWERS_DB[1]} dB. The excess, in percent, is that of the default call's error, or of 1 over its rate, above the best
known. That is the least of its own in either precision, of {_LONG.restarts + 1} starts from another seed, and of a
climb from {_STEPS_DB[0]} dB less in steps of {_STEPS_DB[-2]} dB, the last two at a tolerance of {_LONG.tolerance} in
complex128."""


class Excess(NamedTuple):
    """Both are `(precisions, draws)`."""

    percent: Tensor
    converged: Tensor


def measure(bench: Bench) -> Findings:
    families = [family(seed, bench.count(_DRAWS)) for seed in _SEEDS[: bench.count(len(_SEEDS))]]
    with bench.untimed():
        found = [(each, _excess(each, bench.device)) for each in families]
    rows = [
        _row(name, [excess for each, excess in found if getattr(each, trait) == name])
        for trait in ("device", "objective")
        for name in sorted({getattr(each, trait) for each in families})
    ]
    whole = _row("all", [excess for _, excess in found])
    yield Table("Quality", _NOTE, [*rows, whole])
    for name in map(dtype_name, DTYPES):
        case, off = f"{name}, {whole['draws']:,} draws", 100 * whole[f"{name}: over {_OFF}%"] / whole["draws"]
        yield Target(f"varied networks, the share over {_OFF}% off", case, off, _MOST_OFF, unit="%", ceiling=True)
        far_off = whole[f"{name}: converged and over {_FAR_OFF}%"]
        yield Target(f"varied networks, converged and over {_FAR_OFF}% off", case, far_off, 0, unit="", ceiling=True)


def _excess(case: Family, device: torch.device) -> Excess:
    case = case._replace(network=case.network.to(device), weights=case.weights.to(device))
    defaults = [case.solved(None, dtype) for dtype in DTYPES]
    values = torch.stack([case.cost(each) for each in (*defaults, case.solved(_LONG), case.climbed(_CLIMB, _STEPS_DB))])
    return Excess(100 * (values[: len(DTYPES)] / values.amin(0) - 1), torch.stack([x.converged for x in defaults]))


def _row(group: str, excesses: list[Excess]) -> Row:
    whole = Excess._make(torch.cat(each, 1) for each in zip(*excesses, strict=True))
    row: Row = {"device or objective": group, "draws": whole.percent.shape[1]}
    for name, percent, converged in zip(map(dtype_name, DTYPES), *whole, strict=True):
        row |= {f"{name}: mean": float(percent.mean()), f"{name}: worst": float(percent.max())}
        row[f"{name}: over {_OFF}%"] = int((percent > _OFF).sum())
        row[f"{name}: converged and over {_FAR_OFF}%"] = int((converged & (percent > _FAR_OFF)).sum())
    return row
