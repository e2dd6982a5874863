"""Time and peak memory of each backward mode."""

from functools import partial

import torchrelay as tr
from benchmarks.bench import Bench
from benchmarks.findings import Findings, Table
from benchmarks.memory import peak_megabytes
from benchmarks.scenarios import ONE_WAY
from benchmarks.workloads import both_passes

_MODES = {
    "implicit": (tr.ProjectedGradient(), "implicit", 256),
    "unroll, 10 iterations": (tr.ProjectedGradient(max_iterations=10, tolerance=0), "unroll", 256),
    "unroll, 20 iterations": (tr.ProjectedGradient(max_iterations=20, tolerance=0), "unroll", 256),
    "Alternating, 1 iteration": (tr.Alternating(max_iterations=1), "unroll", 32),
    "Simplified, 1 iteration": (tr.Simplified(max_iterations=1), "unroll", 32),
}
_NOTE = f"""\
One run each in complex64; {ONE_WAY[0].name}. The value loss is `worst_nmse`; the design loss scores `B` and `F` on
channels that differ by 10%."""


def measure(bench: Bench) -> Findings:
    rows = []
    for name, (solver, backward, draws) in _MODES.items():
        network = bench.network(ONE_WAY[0], 2 * draws)
        both_passes(network[:2], solver, backward)
        peak, sample = peak_megabytes(partial(both_passes, network, solver, backward), bench.device)
        rows.append(
            {
                "mode": name,
                "draws": len(network) // 2,
                "forward, s": sample["forward"],
                "backward of the value loss, s": sample["value"],
                "of the design loss, s": sample["design"],
                "peak MB": peak,
                "reliable": f"{sample['reliable']:.1%}",
            }
        )
    yield Table("Backward modes", _NOTE, rows)
