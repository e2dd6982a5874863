"""The same calls in this version and in an earlier one, which runs in a process of its own."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import torch

from benchmarks import workloads
from benchmarks.baseline import unpacked
from benchmarks.bench import DTYPES, Bench, dtype_name
from benchmarks.findings import Findings, Row, Table, Target
from benchmarks.processes import with_library_from
from benchmarks.scenarios import ONE_WAY, TWO_WAY, Scenario
from benchmarks.timing import Sample, in_turns


class Call(NamedTuple):
    name: str
    workload: Callable[..., Sample]
    scenario: Scenario
    dtype: torch.dtype
    share: float
    """Of the run's draws, for every version alike."""
    targets: dict[str, tuple[float, float | None]]
    """The kernels to time, each with its limit and its aim."""


_ROUNDS, _PATIENCE = 3, 5
_ONE_WAY_TARGETS = {"native": (8, 20), "torch": (1 / 1.1, None)}
_CALLS = [
    *(Call("default call", workloads.batch, s, dtype, 1, _ONE_WAY_TARGETS) for s in ONE_WAY for dtype in DTYPES),
    Call("default call", workloads.batch, TWO_WAY, DTYPES[0], 1 / 4, {"native": (15, 40), "torch": (2, None)}),
    *(Call("one draw at a time", workloads.singly, s, DTYPES[0], 1 / 64, {"native": (25, 100)}) for s in ONE_WAY),
    *(Call("implicit mode", workloads.implicit, s, DTYPES[0], 1 / 2, {"native": (4, 10)}) for s in ONE_WAY),
]
# For the implicit mode: the figures of a sample that each part adds up, and whether the target applies to it.
_PASSES = {
    ", forward": (["forward"], False),
    ", backward of the design loss": (["design"], False),
    ", both passes, value loss": (["forward", "value"], True),
    ", both passes, design loss": (["forward", "design"], True),
}
_NOTE = f"""\
Milliseconds a draw: medians of up to {_ROUNDS} turns on the same draws; a version sits out once it has had
{_PATIENCE} s. NMSE is the mean worst-user NMSE of the first kernel, over the release's. The value loss is
`worst_nmse`; the design loss scores `B` and `F` on channels that differ by 10%."""


def measure(bench: Bench) -> Findings:
    title = "Against the release"
    if bench.device.type != "cpu":
        yield Table(title, "Skipped: it is measured on a CPU only.")
        return
    with unpacked(bench.baseline) as folder:
        if folder is None:
            yield Table(title, f"Skipped: {bench.baseline} is neither a folder with torchrelay nor known to git here.")
            return
        with with_library_from(folder) as release:
            found = [each for call in _CALLS for each in _compared(bench, call, release)]
    yield Table(title, f"The release is {bench.baseline}. {_NOTE}", [each for each in found if isinstance(each, dict)])
    yield from (each for each in found if isinstance(each, Target))


def _compared(bench: Bench, call: Call, release: Executor) -> Iterator[Row | Target]:
    kernels = [kernel for kernel in bench.kernels if kernel in call.targets] or ["torch"]

    def turn(version: str, draws: int) -> Sample:
        work = partial(call.workload, call.scenario, draws, call.dtype, bench.fill)
        return release.submit(work).result() if version == "release" else work(kernel=version)

    versions, draws = [kernels[0], "release", *kernels[1:]], max(1, round(call.share * bench.count()))
    for version in [] if bench.quick else versions:
        turn(version, 1)
    turns = {version: partial(turn, version, draws) for version in versions}
    samples = in_turns(turns, bench.rounds(_ROUNDS), _PATIENCE)

    case = f"{call.scenario.name}, {dtype_name(call.dtype)}"
    parts = _PASSES if call.workload is workloads.implicit else {"": (["seconds"], True)}
    for part, (figures, judged) in parts.items():
        ms = {version: 1e3 * sum(sample[name] for name in figures) / draws for version, sample in samples.items()}
        row = {"call": call.name + part, "case": case, "draws": draws, "release": ms["release"]}
        for kernel in kernels:
            ratio = ms["release"] / ms[kernel]
            row |= {kernel: ms[kernel], f"release / {kernel}": ratio}
            if judged and kernel in call.targets:
                yield Target(f"{row['call']}, {kernel}, against the release", case, ratio, *call.targets[kernel])
        yield row | {"NMSE": samples[kernels[0]]["nmse"] / samples["release"]["nmse"]}
