"""Exporting a run's channels and designs to `designs/`, for other programs to read."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from torchrelay.experiments.results.chunks import Arrays
from torchrelay.experiments.results.rows import Row, cell
from torchrelay.files.export import save_designs

DESIGN_FORMATS = ("npz", "mat")
_FILE_BYTES = 2**27
_ARRAYS = ("H", "G", "B", "F", "W", "direct", "nmse", "status")


def export_designs(
    rows: Sequence[Row], networks: Iterable[Arrays], labels: Sequence[str], extension: str, folder: Path
) -> None:
    """Write one file for each row and its network, or several where it is large. `labels` numbers the curves."""
    (folder / "designs").mkdir(exist_ok=True)
    for row, network in zip(rows, networks, strict=True):
        label, (source, relay) = re.sub(r"[^A-Za-z0-9]+", "-", row.label)[:60], row.powers
        x = f"_x{cell(row.columns['x'])}" if row.x_keys else ""
        name = f"{labels.index(row.label)}_{label}{x}_Ps{cell(source)}_Pr{cell(relay)}"
        if extension == "mat":  # MATLAB would round an MSE that is divided by an integer.
            network = {key: x.astype(float) if x.dtype.kind == "i" else x for key, x in network.items()}
        draw_bytes = sum(x.nbytes for x in row.chunks.read(range(1), _ARRAYS).values())
        for draws, arrays in row.chunks.blocks(row.realizations, max(1, _FILE_BYTES // draw_bytes), _ARRAYS):
            path = folder / "designs" / f"{name}_from{draws.start}.{extension}"
            if extension == "mat" and "direct" in arrays:  # The axes are reversed next, to direct(:, :, k, j, i).
                arrays["direct"] = arrays["direct"].transpose(0, 2, 1, 4, 3)
            save_designs(path, arrays | network | {"realization": np.array(draws)})
