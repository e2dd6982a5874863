"""The codes for how the design of a draw ended. Imports no torch."""

from enum import IntEnum


class Status(IntEnum):
    """How a draw ended. `Status(code).message` says what to try."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    INVALID_INPUT = 2
    FAILED = 3

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The solver's stopping test was met.",
    Status.MAX_ITERATIONS: (
        "The design is feasible but was still improving: raise max_iterations, or pass the solution as init."
    ),
    Status.INVALID_INPUT: "The draw holds NaN or infinity. Its design is zero and its MSE is NaN: repair or drop it.",
    Status.FAILED: (
        "A step broke down numerically, and the design is the last good one: "
        "check the units of channels and noise, use complex128, or try another solver."
    ),
}
