"""The sizes and options for which a convex program is built. Imports no CVXPY."""

from typing import NamedTuple


class StepShape(NamedTuple):
    """All that decides the convex program of a relay step or a source step, but for its numbers.

    Attributes:
        blocks: The rows and columns of each unknown matrix `X_j`.
        streams: The rows of each receiver's `A_kj`.
        term_of: The term of the objective that each receiver's error adds to.
        right: Whether each receiver has a factor `R_k` on the right.
        shared: Whether there is a limit on `[M_j X_j]`, after the one on each `X_j`.
        shortest: Whether to minimize the size of the change, with the terms as constraints.
    """

    blocks: tuple[tuple[int, int], ...]
    streams: tuple[int, ...]
    term_of: tuple[int, ...]
    right: bool
    shared: bool
    shortest: bool
