"""The kinds of warning, by which a program can filter them, and how they are raised."""

import inspect
import warnings


class DesignWarning(RuntimeWarning):
    """Some draws have a doubtful design, or none: they have a blocked user, or hold NaN or infinity."""


class InvalidDrawWarning(DesignWarning):
    """Some draws hold NaN or infinity."""


class GradientWarning(RuntimeWarning):
    """Some draws, or some inputs, get no gradient because none is reliable."""


class ChannelFileWarning(UserWarning):
    """A channel file was read, but perhaps not as it was meant."""


def warn(warning: Warning) -> None:
    """Raise `warning` at the first frame outside this package and torch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("torchrelay", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
