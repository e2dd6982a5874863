"""Run the benchmarks and write their tables and plot."""

import argparse
import os
import platform
import sys
import tempfile
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from benchmarks import report
from benchmarks.backward import backward
from benchmarks.contest import Contest
from benchmarks.growth import growth, threads
from benchmarks.measure import ONE_WAY, TWO_WAY, Bench, Row
from benchmarks.warmup import warmup

SECTIONS = {
    "warmup": warmup,
    "contest": lambda bench: (row for case in (*ONE_WAY, TWO_WAY) for row in Contest(bench, case).rows()),
    "growth": growth,
    "threads": threads,
    "backward": backward,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--device", default="cpu", help="such as cpu or cuda; SLSQP and CVXPY stay on the CPU")
    parser.add_argument("--threads", type=int, default=1, help="for every contender")
    parser.add_argument("--output", type=Path, default=Path("runs/bench"))
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="two draws and no compiling, to check that it all runs")
    arguments = parser.parse_args()
    if arguments.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error(f"--device {arguments.device}: this torch sees no CUDA device")
    arguments.output.mkdir(parents=True, exist_ok=True)
    bench = Bench(torch.device(arguments.device), arguments.quick)
    hardware = torch.cuda.get_device_name(bench.device) if bench.device.type == "cuda" else platform.machine()
    heading = f"# Benchmark\n\n{hardware}, {arguments.threads} thread(s), torch {torch.__version__}"

    sections: dict[str, list[Row]] = {}
    # An empty compiler cache, so that the first compilation is a real one.
    with tempfile.TemporaryDirectory() as cache, threadpool_limits(arguments.threads, "blas"):
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        os.environ["RAYON_NUM_THREADS"] = str(arguments.threads)  # Clarabel's
        torch.set_num_threads(arguments.threads)
        for name in arguments.only:
            for row in SECTIONS[name](bench):
                sections.setdefault(name, []).append(row)
                print(name, report.table([row]).splitlines()[-1], file=sys.stderr)
            text = report.write(sections, heading, arguments.output)
    print(text, f"\n\nWritten to {arguments.output}")


if __name__ == "__main__":
    main()
