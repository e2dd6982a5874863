"""Findings as Markdown and CSV."""

import csv
import os
import platform
import re
import textwrap
from collections.abc import Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import torch

from benchmarks.findings import Finding, Row, Table, Target

_WIDTH = 120


def heading(device: torch.device) -> str:
    versions = []
    for name in ("torchrelay", "torch", "numpy", "scipy", "cvxpy", "jax", "optax", "pymanopt"):
        try:
            versions.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            continue
    gpu = f", and {torch.cuda.get_device_name(device)}" if device.type == "cuda" else ""
    processor = f"{_processor()} ({torch.backends.cpu.get_cpu_capability()}, {os.cpu_count()} cores){gpu}"
    return f"# Benchmark\n\n{processor}. One thread, unless a row says otherwise.\n{', '.join(versions)}."


def tables(findings: Sequence[Finding]) -> list[Table]:
    """The tables, after one of all the targets."""
    rows = [_target_row(each) for each in findings if isinstance(each, Target)]
    note = "A figure with > is a lower bound: the peer had not come within 1% when its steps ran out."
    return [Table("Targets", note, rows)] * bool(rows) + [each for each in findings if isinstance(each, Table)]


def markdown(table: Table) -> str:
    text = f"## {table.title}\n\n{textwrap.fill(table.note, _WIDTH)}"
    if not table.rows:
        return text
    names = _columns(table)
    lines = [names, ["---"] * len(names), *([_cell(row.get(name), name) for name in names] for row in table.rows)]
    return text + "\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write_csv(table: Table, folder: Path) -> None:
    with (folder / f"{re.sub(r'[^a-z0-9]+', '_', table.title.lower()).strip('_')}.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, _columns(table))
        writer.writeheader()
        writer.writerows(table.rows)


def _columns(table: Table) -> list[str]:
    return list(dict.fromkeys(name for row in table.rows for name in row))


def _cell(value: Any, column: str = "") -> str:
    """Three digits, but more for the ratios of costs, which lie just above 1."""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.4f}" if column == "over best" else f"{value:.3g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def _target_row(target: Target) -> Row:
    def shown(value: float | None) -> str:
        return "" if value is None else _cell(float(value)) + target.unit

    return {
        "what": target.what,
        "case": target.case,
        "measured": "ours is not within 1%"
        if target.value is None
        else "> " * target.lower_bound + shown(target.value),
        "limit": ("at most " if target.ceiling else "at least ") + shown(target.limit),
        "aim": shown(target.aim),
        "verdict": target.verdict,
    }


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    fields = dict(re.findall(r"^(.+?)\s*: (.*)$", info.read_text(), re.MULTILINE)) if info.exists() else {}
    name = fields.get("model name") or platform.processor() or platform.machine()
    return f"{name}, family {fields['cpu family']} model {fields['model']}" if "cpu family" in fields else name
