"""The kinds of warning, by which a program can filter them, and how they are raised."""

import inspect
import warnings
from collections.abc import Sequence


class DesignWarning(RuntimeWarning):
    """Some draws have a doubtful design, or none: they have a blocked user, or hold NaN or infinity."""


class InvalidDrawWarning(DesignWarning):
    """Some draws hold NaN or infinity."""


class GradientWarning(RuntimeWarning):
    """Some draws, or some inputs, get no gradient. The message gives the cause and the remedy.

    Attributes:
        draws: The indices of those draws in the flattened batch. It is empty if the warning is about an input.
    """

    def __init__(self, message: str = "", draws: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.draws = list(draws)


class ChannelFileWarning(UserWarning):
    """A channel file was read, but perhaps not as it was meant."""


def warn(warning: Warning) -> None:
    """Raise `warning` at the first frame outside this package and torch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("torchrelay", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
