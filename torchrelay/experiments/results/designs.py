"""Exporting a run's channels and designs to `designs/`, for other programs to read."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchrelay.experiments.results.tables import Row, cell
from torchrelay.files.export import save_designs

DESIGN_FORMATS = ("npz", "mat")
_FILE_BYTES = 2**27
_ARRAYS = ("H", "G", "B", "F", "W", "nmse", "status")


def export_designs(rows: Sequence[Row], extension: str, folder: Path) -> None:
    """Write one file for each row, or several where it is large."""
    (folder / "designs").mkdir(exist_ok=True)
    labels = list(dict.fromkeys(row.curve.label for row in rows))
    for row in rows:
        label, (source, relay) = re.sub(r"[^A-Za-z0-9]+", "-", row.curve.label)[:60], row.powers
        name = f"{labels.index(row.curve.label)}_{label}_Ps{cell(source)}_Pr{cell(relay)}"
        draw_bytes = sum(x.nbytes for x in row.chunks.read(range(1), _ARRAYS).values())
        for draws, arrays in row.chunks.blocks(row.realizations, max(1, _FILE_BYTES // draw_bytes), _ARRAYS):
            path = folder / "designs" / f"{name}_from{draws.start}.{extension}"
            save_designs(path, arrays | {"realization": np.array(draws)})
