"""The same calls in this version and in earlier ones, each of which runs in a process of its own."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

from benchmarks import scenarios, workloads
from benchmarks.baseline import installed
from benchmarks.bench import Bench
from benchmarks.findings import Findings, Row, Table, Target
from benchmarks.goal import GOAL
from benchmarks.processes import with_library_from
from benchmarks.race import default_entry, own_entry
from benchmarks.scenarios import ONE_WAY, Scenario
from benchmarks.timing import Sample, in_turns


class Call(NamedTuple):
    name: str
    workload: Callable[..., Sample] | None
    """None for the time to 1%."""
    scenario: Scenario
    draws: int
    limit: float
    """The least ratio of the release's time to ours."""
    release: str = "846dcd4"


_ROUNDS, _PATIENCE = 6, 5
_DEFAULT = partial(Call, "default call", workloads.batch)
_VALUE_LOSS = partial(Call, "both passes, value loss", partial(workloads.training, loss="value"))
_DESIGN_LOSS = partial(Call, "both passes, design loss", partial(workloads.training, loss="design"))
_BEYOND = scenarios.DIRECT, scenarios.ERRORS, scenarios.LEAST_RATE, scenarios.ANTENNA_LIMITS, scenarios.SUM_RATE
_CALLS = [
    *(
        _DEFAULT(scenario, 1024, 1, release)
        for release in ("58ca318", "846dcd4")
        for scenario in scenarios.SCENARIOS[:3]
    ),
    _DEFAULT(scenarios.NEAR_FAR, 1024, 1.4),
    Call("one draw at a time", workloads.singly, ONE_WAY[0], 64, 2),
    _DESIGN_LOSS(ONE_WAY[0], 128, 2),
    _DEFAULT(scenarios.SURFACE, 256, 2),
    _DEFAULT(scenarios.SURFACE._replace(name="surface, one user", pairs=1), 256, 5),
    *(_DEFAULT(scenario, 128, 1) for scenario in (*_BEYOND, scenarios.RELAYS)),
    _DESIGN_LOSS(scenarios.DIRECT, 128, 1),
    _VALUE_LOSS(scenarios.DIRECT, 128, 1),
    Call("time to 1%", None, ONE_WAY[0], 1024, 1),
]
_NOTE = f"""\
Milliseconds a draw in complex64: medians of up to {_ROUNDS} turns on the same draws, after a warm-up; a version sits
out once it has had {_PATIENCE} s. The excess is the mean cost above the best known, in percent. One draw at a time
includes building its `Network`. The value loss is `worst_nmse`; the design loss scores `B` and `F` on channels that
differ by 10%. For the time to 1%, each version has its own least restarts and loosest tolerance."""


def measure(bench: Bench) -> Findings:
    title, found = "Against earlier releases", []
    if bench.device.type != "cpu":
        yield Table(title, "Skipped: it is measured on a CPU only.")
        return
    for name in dict.fromkeys(bench.baseline or call.release for call in _CALLS):
        if (folder := installed(name)) is None:
            yield Table(title, f"Skipped: {name} is neither a folder with torchrelay nor known to git here.")
            continue
        with with_library_from(folder) as release:
            if release.submit(workloads.runs_natively).result() != workloads.runs_natively():
                yield Table(title, f"Skipped: only one of this version and that in {folder} has its native kernel.")
                continue
            calls = [call._replace(release=name) for call in _CALLS if name == (bench.baseline or call.release)]
            found += [each for call in calls for each in _compared(bench, call, release)]
    yield Table(title, _NOTE, found[::2])
    yield from found[1::2]


def _compared(bench: Bench, call: Call, release: Executor) -> Iterator[Row | Target]:
    entry = partial(default_entry, workload=call.workload) if call.workload else own_entry
    entries = [entry(bench, call.scenario, draws=call.draws, process=process) for process in (release, None)]
    turns = {number: partial(each.run, each.effort) for number, each in enumerate(entries)}
    theirs, ours = in_turns(turns, bench.rounds(_ROUNDS), _PATIENCE).values()
    draws, ratio = entries[0].draws, theirs["seconds"] / ours["seconds"]
    row = {"call": call.name, "case": call.scenario.name, "draws": draws, "release": call.release, "ratio": ratio}
    for name, sample in (("release", theirs), ("now", ours)):
        row |= {f"{name}: ms": 1e3 * sample["seconds"] / draws, f"{name}: excess": 100 * (sample["over best"] - 1)}
        row[f"{name}: with a gradient"] = f"{sample['with a gradient']:.0%}" if "with a gradient" in sample else None
    yield row
    value = ratio if call.workload or ours["over best"] <= GOAL else None
    yield Target(f"{call.name}, against {call.release}", f"{call.scenario.name}, {draws:,} draws", value, call.limit)
