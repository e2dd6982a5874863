"""How far the default call ends above long searches from many starts, on the networks of `benchmarks.families`."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

import torchrelay as tr
from benchmarks.bench import DTYPES, Bench, dtype_name
from benchmarks.families import FAMILIES, SPREADS_DB, Draws, Family
from benchmarks.findings import Findings, Row, Table, Target

_OBJECTIVES = "max", "sum"
_LONG = tr.ProjectedGradient(tolerance=2e-4, max_iterations=1000, restarts=40, seed=99)
_SHARE = 1 / 16  # of the run's draws, for each family and objective
_MEAN_LIMITS, _MEAN_AIM, _DRAW_LIMIT = {"one-way": 0.3, "two-way": 0.5}, 0.1, 5  # in percent
_NOTE = f"""\
{len(FAMILIES)} sizes under both objectives. Each draw has its own powers, and a spread of gains of up to
{max(SPREADS_DB)} dB on either hop or both; a third each have unequal powers, noises and weights. The excess, in
percent, is that of the default call's objective over the best known: the least of its own in either precision and
that of {_LONG.restarts + 1} starts at a tolerance of {_LONG.tolerance} in complex128. A relay is overloaded if it has
fewer antennas than there are streams."""


class Outcome(NamedTuple):
    """Of one draw."""

    direction: str
    relay: str
    objective: str
    spread_db: int
    excess: list[float]
    """In percent, for each of `DTYPES`."""


def measure(bench: Bench) -> Findings:
    families = (FAMILIES[1], FAMILIES[-2]) if bench.quick else FAMILIES
    cases = enumerate(product(families, _OBJECTIVES))
    with bench.untimed():
        outcomes = [each for seed, case in cases for each in _outcomes(bench, *case, seed)]
    yield Table("Quality", _NOTE, [*_rows(outcomes, "direction", "relay", "objective"), *_rows(outcomes)])
    yield Table("Quality by spread", "The same draws.", list(_rows(outcomes, "spread_db")))
    for row, name in product(_rows(outcomes, "direction"), map(dtype_name, DTYPES)):
        case, percent = f"{row['direction']}, {name}, {row['draws']:,} draws", {"unit": "%", "ceiling": True}
        limit = _MEAN_LIMITS[row["direction"]]
        yield Target("unequal users, the mean excess", case, row[f"{name}: mean"], limit, _MEAN_AIM, **percent)
        yield Target("unequal users, the worst draw", case, row[f"{name}: worst"], _DRAW_LIMIT, **percent)


def _outcomes(bench: Bench, family: Family, objective: str, seed: int) -> Iterator[Outcome]:
    count = bench.count(max(1, round(_SHARE * bench.draws)))
    single, double = (family.draws(count, seed, dtype, bench.device) for dtype in DTYPES)
    values = torch.stack([_value(draws, objective, tr.ProjectedGradient()) for draws in (single, double)], 1)
    best = values.amin(1).minimum(_value(double, objective, _LONG))
    direction = "two-way" if family.two_way else "one-way"
    relay = "overloaded" if family.relay_antennas < sum(double.network.topology.streams) else "with room"
    for spread_db, excess in zip(double.spread_db.tolist(), (100 * (values / best[:, None] - 1)).tolist(), strict=True):
        yield Outcome(direction, relay, objective, spread_db, excess)


def _value(draws: Draws, objective: str, solver: tr.Solver) -> Tensor:
    errors = draws.weights.double() * tr.solve(draws.network, solver, objective=objective, weights=draws.weights).mse
    return errors.amax(-1) if objective == "max" else errors.sum(-1)


def _rows(outcomes: list[Outcome], *traits: str) -> Iterator[Row]:
    """One for each group of the draws that agree in these traits."""
    groups: dict[tuple, list[list[float]]] = {}
    for outcome in outcomes:
        groups.setdefault(tuple(getattr(outcome, trait) for trait in traits), []).append(outcome.excess)
    for key, group in sorted(groups.items()):
        labels = dict(zip((trait.replace("_db", ", dB") for trait in traits), key, strict=True))
        row = (labels or {"direction": "all"}) | {"draws": len(group)}
        for name, excess in zip(map(dtype_name, DTYPES), torch.tensor(group).T, strict=True):
            beyond = f"{float((excess > _DRAW_LIMIT).double().mean()):.2%}"
            row |= {f"{name}: mean": float(excess.mean()), f"{name}: worst": float(excess.max())}
            row |= {f"{name}: beyond {_DRAW_LIMIT}%": beyond}
        yield row
