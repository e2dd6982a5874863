"""Run the benchmarks, print their tables as Markdown, and write them with CSV files and a plot.

Every speed target is a ratio of times taken in turns, in one run and on one thread. Use an idle machine.
"""

import argparse
import os
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from benchmarks import report
from benchmarks.bench import Bench
from benchmarks.findings import Finding, Point, Table
from benchmarks.plot import quality_against_time
from benchmarks.timing import threads

SECTIONS = (
    "contest",
    "conic",
    "quality",
    "devices",
    "stated",
    "scoring",
    "bound",
    "release",
    "threads",
    "sizes",
    "batch",
    "backward",
)


def main(words: Sequence[str] | None = None) -> None:
    arguments = _arguments(words)
    arguments.output.mkdir(parents=True, exist_ok=True)
    bench = Bench(torch.device(arguments.device), arguments.quick, arguments.draws, arguments.baseline, arguments.jax)
    if bench.quick:
        bench = replace(bench, resolution=2)
    sections = {name: import_module(f"benchmarks.sections.{name}") for name in arguments.only}

    findings: list[Finding] = []
    if bench.quick:
        findings.append(Table("A quick run", "It only checks the code: its figures and verdicts mean nothing."))
    if "native" not in bench.kernels:
        findings.append(Table("The native kernel", "Skipped: it does not run here, so ours is the torch kernel."))
    with threads(1), threadpool_limits(1, "blas"):
        for name, section in sections.items():
            start = time.perf_counter()
            print(f"{name} ...", end=" ", file=sys.stderr, flush=True)
            findings += section.measure(bench)
            print(f"{time.perf_counter() - start:.0f} s", file=sys.stderr)
            text = _write(findings, bench, arguments.output)
    print(text)
    print(f"Written to {arguments.output}", file=sys.stderr)


def _arguments(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS, help="the sections to run")
    parser.add_argument("--quick", action="store_true", help="a few draws, only to check that it all runs")
    parser.add_argument("--draws", type=int, default=Bench.draws, help="take fewer without the native kernel")
    parser.add_argument("--baseline", metavar="REV_OR_FOLDER", help="compare with this, not with the releases")
    parser.add_argument("--no-jax", dest="jax", action="store_false", help="leave out the JAX peers")
    parser.add_argument("--device", default="cpu", help="such as cpu or cuda; SLSQP, JAX and CVXPY stay on the CPU")
    parser.add_argument("--output", type=Path, default=Path("runs/bench"))
    arguments = parser.parse_args(words)
    if arguments.draws < 1:
        parser.error(f"--draws must be at least 1, got {arguments.draws}")
    if arguments.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error(f"--device {arguments.device}: this torch sees no CUDA device")
    return arguments


def _write(findings: list[Finding], bench: Bench, folder: Path) -> str:
    """After every section, so that an interrupted run keeps what it has."""
    tables = report.tables(findings)
    text = "\n\n".join([report.heading(bench.device), *map(report.markdown, tables)])
    (folder / "results.md").write_text(text + "\n")
    for table in tables:
        if table.rows:
            report.write_csv(table, folder)
    if points := [each for each in findings if isinstance(each, Point)]:
        quality_against_time(points).savefig(folder / "contest.png", dpi=130)
    return text


if __name__ == "__main__":
    os.environ["RAYON_NUM_THREADS"] = "1"  # Clarabel's
    main()
