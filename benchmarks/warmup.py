"""What the first call costs beyond later ones, each solver in a new process."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import torch

import torchrelay as tr
from benchmarks.measure import ONE_WAY, Bench, Row

_SOLVERS = {
    "eager": tr.ProjectedGradient(),
    "compiled, empty cache": tr.ProjectedGradient(compile=True),
    "compiled, cached": tr.ProjectedGradient(compile=True),
    "socp": tr.Alternating("socp", max_iterations=1),
    "sdp": tr.Alternating("sdp", max_iterations=1),
}


def warmup(bench: Bench) -> Iterator[Row]:
    for name in list(_SOLVERS)[: 1 if bench.quick else None]:
        command = [sys.executable, "-m", __name__, name, str(bench.device), str(torch.get_num_threads())]
        yield {"solver": name, "warm-up s": float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)}


if __name__ == "__main__":
    torch.set_num_threads(int(sys.argv[3]))
    bench = Bench(torch.device(sys.argv[2]))
    solver = _SOLVERS[sys.argv[1]]
    call = partial(tr.solve, bench.network(ONE_WAY[0], 256 if isinstance(solver, tr.ProjectedGradient) else 1), solver)
    print(bench.once(call)[0] - bench.once(call)[0])
