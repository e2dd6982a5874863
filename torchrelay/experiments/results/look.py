"""The user's choices for a figure, and putting their text on it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

Limits = tuple[float | None, float | None]

_DEFAULTS = {
    "font.size": 9,
    "grid.color": "0.85",
    "grid.linewidth": 0.6,
    "pdf.fonttype": 42,
    "axes.axisbelow": True,
    "lines.linewidth": 1.2,
    "lines.markersize": 5,
}
# No style may hand a label to LaTeX, which would run it, or change the size that was asked for.
_FIXED = {"text.usetex": False, "text.parse_math": True, "savefig.bbox": "standard", "figure.autolayout": False}
_SIZED = ("axes.labelsize", "xtick.labelsize", "ytick.labelsize", "legend.fontsize")


@dataclass(frozen=True)
class Look:
    """The `figure` keys. `labels` maps a curve's label to its text, and `y_labels` and `y_limits` go by panel."""

    labels: Mapping[str, str] = field(default_factory=dict)
    title: str | None = None
    x_label: str | None = None
    y_labels: tuple[str | None, ...] = ()
    x_limits: Limits | None = None
    y_limits: tuple[Limits | None, ...] = ()
    size: tuple[float, float] | None = None
    font_size: float | None = None
    style: Mapping[Any, Any] = field(default_factory=dict)

    @property
    def settings(self) -> dict[Any, Any]:
        """Matplotlib's."""
        font = {"font.size": self.font_size, **dict.fromkeys(_SIZED, "medium")} if self.font_size else {}
        return {**_DEFAULTS, **self.style, **font, **_FIXED}


def write(place: Text, text: str) -> None:
    """Set a user's text, with `$math$` typeset if it parses."""
    place.set(text=text, parse_math=is_math(text))


def is_math(text: str) -> bool:
    if text.count("$") < 2:
        return False
    try:
        for line in text.split("\n"):
            MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return False
    return True
