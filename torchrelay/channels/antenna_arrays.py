"""What the geometry of antenna arrays adds to a channel: correlation, and a line of sight."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchrelay.channels.sampling import Matrices
from torchrelay.utils.tensors import as_tensor


def correlation_roots(name: str, correlation: Any, sizes: Sequence[int]) -> dict[int, Matrices]:
    """Return the Hermitian square root of the correlation matrix for each of the antenna counts."""
    given = as_tensor(name, correlation).numpy(force=True)
    if given.ndim == 0 and not (np.isrealobj(given) and abs(given) <= 1):
        raise ValueError(f"{name} must be a real coefficient from -1 to 1 or a matrix, got {correlation!r}")
    roots = {}
    for size in set(sizes):
        if given.ndim and given.shape != (size, size):
            raise ValueError(f"{name} must be a coefficient or a {size} x {size} matrix, got shape {given.shape}")
        antenna = np.arange(size)
        R = given.astype(complex) if given.ndim else float(given) ** abs(antenna[:, None] - antenna)
        if not (abs(R - R.conj().T).max() < 1e-5 and abs(R.diagonal() - 1).max() < 1e-5):
            raise ValueError(f"{name} must be Hermitian with ones on its diagonal, got {given.tolist()!r:.80}")
        values, vectors = np.linalg.eigh(R)
        if values[0] < -1e-5 * size:
            raise ValueError(f"{name} must be positive semidefinite, got an eigenvalue of {values[0]:.3g}")
        # The root of an eigenvalue that is only rounding error would be far above rounding error.
        values = np.where(values > 1e-14 * values[-1], values, 0)
        roots[size] = (vectors * np.sqrt(values)) @ vectors.conj().T
    return roots


def line_of_sight(turns: Matrices, rows: int, columns: int) -> Matrices:
    """`(n, rows, columns)`: a plane wave between two half-wavelength linear arrays, with entries of modulus 1.

    `turns` is `(n, 3)`: the angle of arrival, the angle of departure and the phase, in full turns.
    """
    arrival, departure, phase = math.tau * turns.T[..., None, None]
    rx = np.exp(1j * (phase + math.pi * np.sin(arrival) * np.arange(rows)[:, None]))
    return rx * np.exp(1j * math.pi * np.sin(departure) * np.arange(columns))
