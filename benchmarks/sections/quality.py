"""How far the default call ends above long searches from many starts, on the networks of `benchmarks.families`."""

import torch
from torch import Tensor

import torchrelay as tr
from benchmarks.bench import DTYPES, Bench, dtype_name
from benchmarks.families import Family, family
from benchmarks.findings import Findings, Row, Table, Target

_SEEDS, _DRAWS = range(2000, 2400), 8  # The solver's constants were chosen on lower seeds.
_LONG = tr.ProjectedGradient(tolerance=2e-4, restarts=63, seed=99)
_MEAN_LIMIT, _MEAN_AIM, _DRAW_LIMIT = 0.3, 0.1, 5  # in percent
_NOTE = f"""\
The families of seeds {_SEEDS[0]} to {_SEEDS[-1]}, with {_DRAWS} draws each. The excess, in percent, is that of the
default call's error, or of 1 over its rate, above the best known: the least of its own in either precision and that
of {_LONG.restarts + 1} starts from another seed, at a tolerance of {_LONG.tolerance} in complex128."""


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
        case, percent = f"{name}, {whole['draws']:,} draws", {"unit": "%", "ceiling": True}
        yield Target(
            "varied networks, the mean excess", case, whole[f"{name}: mean"], _MEAN_LIMIT, _MEAN_AIM, **percent
        )
        yield Target("varied networks, the worst draw", case, whole[f"{name}: worst"], _DRAW_LIMIT, **percent)


def _excess(case: Family, device: torch.device) -> Tensor:
    """`(precisions, draws)`, in percent."""
    case = case._replace(network=case.network.to(device), weights=case.weights.to(device))
    values = torch.stack([case.value(None, dtype) for dtype in DTYPES])
    return 100 * (values / values.amin(0).minimum(case.value(_LONG)) - 1)


def _row(group: str, excesses: list[Tensor]) -> Row:
    row = {"device or objective": group, "draws": sum(each.shape[1] for each in excesses)}
    for name, excess in zip(map(dtype_name, DTYPES), torch.cat(excesses, 1), strict=True):
        row |= {f"{name}: mean": float(excess.mean()), f"{name}: worst": float(excess.max())}
        row[f"{name}: draws over 2%"] = int((excess > 2).sum())
    return row
