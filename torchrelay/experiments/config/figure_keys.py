"""The keys `plot` and `figure`: the panels of the figure, and its look. Imports no torch."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.style

from torchrelay.experiments.errors import unknown
from torchrelay.experiments.results.look import Limits, Look
from torchrelay.experiments.results.plots import PLOTS, Plot
from torchrelay.experiments.results.settings import Values
from torchrelay.utils.checks import check_choice

_INCHES = 1, 50
_POINTS = 2, 72


def read_plots(names: Any, has_ber: bool) -> tuple[Plot, ...]:
    if names is None:
        names = ["worst_nmse", "ber"] if has_ber else ["worst_nmse"]
    names = names if isinstance(names, list) and names else [names]
    for name in names:
        check_choice("plot", name, PLOTS)
        if PLOTS[name].needs_ber and not has_ber:
            raise ValueError(f"plot={name} needs ber.symbols above 0")
    return tuple(PLOTS[name] for name in names)


def read_look(keys: Values, curves: Sequence[str], panels: int, cwd: Path) -> Look:
    """`curves` are the labels that the legend would have."""
    labels = [] if keys["labels"] is None else _texts("figure.labels", keys["labels"])
    if keys["labels"] is not None and len(labels) != len(curves):
        raise ValueError(f"figure.labels must have one label for each of the curves {list(curves)}, got {labels}")
    y_labels = [None] if keys["y_label"] is None else _texts("figure.y_label", keys["y_label"])
    y_limits = keys["y_limits"]
    for_each = isinstance(y_limits, list) and any(isinstance(item, list) for item in y_limits)
    y_limits = [_limits("figure.y_limits", item) for item in (y_limits if for_each else [y_limits])]
    size, font_size = keys["size"], keys["font_size"]
    if size is not None and not (_is_pair(size) and all(_is_within(side, *_INCHES) for side in size)):
        raise ValueError(f"figure.size must be [width,height] in inches from {_INCHES[0]} to {_INCHES[1]}, got {size}")
    if font_size is not None and not _is_within(font_size, *_POINTS):
        raise ValueError(f"figure.font_size must be in points from {_POINTS[0]} to {_POINTS[1]}, got {font_size}")
    return Look(
        labels=dict(zip(curves, labels, strict=False)),
        title=keys["title"],
        x_label=keys["x_label"],
        y_labels=_for_each_panel("figure.y_label", y_labels, panels),
        x_limits=_limits("figure.x_limits", keys["x_limits"]),
        y_limits=_for_each_panel("figure.y_limits", y_limits, panels),
        size=size and (size[0], size[1]),
        font_size=font_size,
        style={} if keys["style"] is None else _style(_texts("figure.style", keys["style"]), cwd),
    )


def _style(names: Sequence[str], cwd: Path) -> dict[Any, Any]:
    """Matplotlib's settings. It is not handed the names, since it would download one that is a URL."""
    settings: dict[Any, Any] = {}
    for name in names:
        path = cwd / Path(name).expanduser()
        if path.is_file():
            own = matplotlib.rc_params_from_file(path, use_default_template=False)
            if not own:
                raise ValueError(f"figure.style: {path} holds no Matplotlib settings")
            settings.update(own)
        elif name in matplotlib.style.available:
            settings.update(matplotlib.style.library[name])
        elif name != "default":
            raise ValueError(f"{unknown('figure.style', name, matplotlib.style.available)} (no such file either)")
    return settings


def _texts(key: str, value: Any) -> list[str]:
    texts = value if isinstance(value, list) else [value]
    if not all(isinstance(text, str) for text in texts):
        raise ValueError(f"{key} must be text or a list of texts, got {value!r}: put each in quotes")
    return texts


def _limits(key: str, value: Any) -> Limits | None:
    if value is None:
        return None
    if _is_pair(value) and all(end is None or _is_within(end, -math.inf, math.inf) for end in value):
        low, high = value
        if low is None or high is None or low < high:
            return low, high
    raise ValueError(f"{key} must be [low,high], with null for an end that follows the data, got {value}")


def _for_each_panel(key: str, values: Sequence[Any], panels: int) -> tuple[Any, ...]:
    if len(values) not in (1, panels):
        raise ValueError(f"{key} must be one for all panels or a list with one for each of the {panels}, got {values}")
    return tuple(values) * (panels // len(values))


def _is_pair(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2


def _is_within(value: Any, least: float, most: float) -> bool:
    return type(value) in (int, float) and math.isfinite(value) and least <= value <= most
