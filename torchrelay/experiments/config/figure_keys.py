"""The keys `plot`, `figure` and `replot`: the panels of the figure, its look, and drawing stored runs again."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib.lines import Line2D
from omegaconf import DictConfig

from torchrelay.experiments.config import schema
from torchrelay.experiments.config.hydra_internals import Command
from torchrelay.experiments.config.yaml_files import saved_value
from torchrelay.experiments.errors import explain_full_disk, unknown
from torchrelay.experiments.results.figure import save_figure
from torchrelay.experiments.results.lines import Limits, Look, axis_keys, make_lines
from torchrelay.experiments.results.plots import PLOTS, Plot
from torchrelay.experiments.results.settings import without
from torchrelay.experiments.results.store import make_folder, new_folder
from torchrelay.experiments.results.tables import Row, read_rows
from torchrelay.experiments.results.terminal import write_out
from torchrelay.utils.checks import check_choice

_INCHES = 1, 50
_POINTS = 2, 72
_REPLOT_KEYS = ("replot", "plot", "figure", "curves", "bound", "output_dir", "experiment")


def read_plots(names: Any, has_ber: bool) -> list[Plot]:
    if names is None:
        names = ["worst_nmse", "ber"] if has_ber else ["worst_nmse"]
    for name in schema.as_list(names):
        check_choice("plot", name, PLOTS)
        if PLOTS[name].needs_ber and not has_ber:
            raise ValueError(f"plot={name} needs ber.symbols above 0")
    return [PLOTS[name] for name in schema.as_list(names)]


def read_look(keys: schema.Figure, curves: Sequence[str], panels: int, cwd: Path) -> Look:
    """`curves` are the labels that the legend would have."""
    labels = curves if keys.labels is None else _texts("figure.labels", keys.labels)
    if len(labels) != len(curves):
        raise ValueError(f"figure.labels must have one label for each of the curves {list(curves)}, got {labels}")
    y_labels = [None] if keys.y_label is None else _texts("figure.y_label", keys.y_label)
    for_each = isinstance(keys.y_limits, list) and any(isinstance(item, list) for item in keys.y_limits)
    y_limits = [_limits("figure.y_limits", item) for item in (keys.y_limits if for_each else [keys.y_limits])]
    size, font_size = keys.size, keys.font_size
    if size is not None and not (_is_pair(size) and all(_is_within(side, *_INCHES) for side in size)):
        raise ValueError(f"figure.size must be [width,height] in inches from {_INCHES[0]} to {_INCHES[1]}, got {size}")
    if font_size is not None and not _is_within(font_size, *_POINTS):
        raise ValueError(f"figure.font_size must be in points from {_POINTS[0]} to {_POINTS[1]}, got {font_size}")
    if keys.x_scale is not None:
        check_choice("figure.x_scale", keys.x_scale, ("linear", "log"))
    return Look(
        labels=dict(zip(curves, labels, strict=True)),
        lines=_read_lines(keys, curves),
        x_scale=keys.x_scale,
        title=keys.title,
        x_label=keys.x_label,
        y_labels=_for_each("figure.y_label", y_labels, panels),
        x_limits=_limits("figure.x_limits", keys.x_limits),
        y_limits=_for_each("figure.y_limits", y_limits, panels),
        size=size and (size[0], size[1]),
        font_size=font_size,
        style={} if keys.style is None else _style(_texts("figure.style", keys.style), cwd),
    )


def check_x_scale(look: Look, plots: Sequence[Plot], places: Iterable[float]) -> None:
    """Refuse a logarithmic axis that would hide a point. `places` are those of the rows on the run's x-axis."""
    if look.x_scale == "log":
        for x in (*(look.x_limits or ()), *(places if any(plot.against_x for plot in plots) else ())):
            if x is not None and x <= 0:
                raise ValueError(f"figure.x_scale=log needs x values and figure.x_limits above 0, got {x:g}")


def _read_lines(keys: schema.Figure, curves: Sequence[str]) -> dict[str, dict[str, str]]:
    """Matplotlib's keywords for each curve."""
    lines: dict[str, dict[str, str]] = {curve: {} for curve in curves}
    for key, keyword, given, examples in (
        ("figure.colors", "color", keys.colors, "black, C1 or '#0072B2'"),
        ("figure.line_styles", "linestyle", keys.line_styles, "solid, dashed, dashdot, dotted or none"),
    ):
        texts = [] if given is None else _for_each(key, _texts(key, given), len(curves), "curves")
        for line, text in zip(lines.values(), texts, strict=False):
            try:
                Line2D([], []).set(**{keyword: text})
            except ValueError:
                raise ValueError(f"each of {key} must be such as {examples}, got {text!r}") from None
            line[keyword] = text
    return lines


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


def _for_each(key: str, values: Sequence[Any], count: int, what: str = "panels") -> tuple[Any, ...]:
    if len(values) not in (1, count):
        raise ValueError(f"{key} must be one for all {what} or a list with one for each of the {count}, got {values}")
    return tuple(values) * (count // len(values))


def _is_pair(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2


def _is_within(value: Any, least: float, most: float) -> bool:
    return type(value) in (int, float) and math.isfinite(value) and least <= value <= most


def replot(node: DictConfig, command: Command, output: Path | None) -> None:
    """Draw the figure of finished runs. It imports none of the user's code."""
    for key in sorted(command.typed_keys):
        if key.partition(".")[0] not in _REPLOT_KEYS:
            raise ValueError(
                f"replot solves nothing, so {key} has no effect: it takes plot, curves, bound and figure.*"
            )
    config = schema.resolve(node)
    if not all(isinstance(name, str) and name for name in schema.as_list(config.replot)):
        raise ValueError(f"replot must be a run folder or a list of them, got {config.replot!r}")
    paths = [command.cwd / Path(name).expanduser() for name in schema.as_list(config.replot)]
    folders = list(dict.fromkeys(path.resolve() for path in paths))
    if output and output.resolve() not in folders and (output / "run.json").exists():
        raise ValueError(f"{output} holds another run, whose plot would be replaced: choose another output_dir")

    rows = _choose_rows(_read_labelled_rows(folders), config.curves)
    axis_keys(rows)
    if config.bound and not any(row.has("lower_bound") for row in rows):
        raise ValueError(
            "no bound is stored: run the folder's command again with bound=true, which solves nothing anew"
        )
    if not config.bound and "bound" in command.typed_keys:
        rows = [replace(row, columns=without(row.columns, "lower_bound")) for row in rows]
    plots = read_plots(config.plot or saved_value(folders[0], "plot"), any(row.has("ber") for row in rows))
    for plot in plots:
        if not any(map(plot.can_show, rows)):
            raise ValueError(f"plot={plot.name}: {plot.why_missing}")
    look = read_look(config.figure, list(dict.fromkeys(row.label for row in rows)), len(plots), command.cwd)
    check_x_scale(look, plots, (x for line in make_lines(rows, look) for x in line.x))

    folder = output or (folders[0] if len(folders) == 1 else new_folder(command.cwd / "runs"))
    with explain_full_disk(folder):
        make_folder(folder)
        save_figure(rows, plots, look, folder)
    write_out(f"Plot: {folder / 'plot.png'}")


def _read_labelled_rows(folders: Sequence[Path]) -> list[Row]:
    """A label that several folders have is followed by the part of the folder's path that tells them apart."""
    runs = [read_rows(folder) for folder in folders]
    counts = Counter(label for rows in runs for label in {row.label for row in rows})
    names = [folder.name for folder in folders]
    if len(set(names)) < len(names):
        names = [os.path.relpath(folder, os.path.commonpath(folders)) for folder in folders]
    return [
        replace(row, label=f"{row.label} ({name})") if counts[row.label] > 1 else row
        for name, rows in zip(names, runs, strict=True)
        for row in rows
    ]


def _choose_rows(rows: list[Row], curves: Any) -> list[Row]:
    """The rows of these labels, in their order. A label without its folder's name stands for that of every folder."""
    if curves is None:
        return rows
    chosen: dict[int, Row] = {}
    for label in schema.as_list(curves):
        if not isinstance(label, str):
            raise ValueError(f"with replot, curves must be a list of labels, got {label!r}")
        if not (own := {i: row for i, row in enumerate(rows) if label in (row.label, row.curve.label)}):
            raise ValueError(unknown("curve", label, dict.fromkeys(row.label for row in rows)))
        chosen |= own
    return list(chosen.values())
