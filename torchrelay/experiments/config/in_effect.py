"""The config with the values in effect, as a run's `config.yaml` has it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from torchrelay.experiments.config import schema
from torchrelay.experiments.config.backend import read_backend
from torchrelay.experiments.config.curve import CurveReading
from torchrelay.experiments.config.curve_list import CurveKeys
from torchrelay.experiments.results.settings import Values, dotted, nested
from torchrelay.utils.atomic import atomically


def groups_in_effect(config: Values, listed: Sequence[CurveKeys], readings: Sequence[CurveReading]) -> dict[str, Any]:
    """The curves in full, and the groups with what the solver's defaults, a channel file and the folder gave them."""
    groups = {name: dict(config[name]) for name in schema.CURVE_GROUPS}
    curves: dict[str, dict[str, Any]] = {}
    for keys, reading in zip(listed, readings, strict=True):
        in_effect = dotted({name: group.in_effect for name, group in reading.groups.items()})
        curve = {"label": keys.label, **nested(in_effect | dict(reading.settings.values))}
        if "scenario.noise_db" in keys.swept and "relay_noise_db" not in reading.groups["scenario"].kept:
            curve["scenario"]["relay_noise_db"] = keys.groups["scenario"].get("relay_noise_db")
        for key in keys.swept:
            curve = _dropped(curve, key.split("."))
        curves.setdefault(keys.label, curve)
        for name, group in reading.groups.items():
            if keys.groups[name] == config[name]:
                groups[name] |= group.kept
    sizes = [reading.curve.scenario.sizes for reading in readings]
    if sizes.count(sizes[0]) == len(sizes):
        groups["scenario"] |= sizes[0]._asdict()
    return groups | {"backend": read_backend(groups["backend"]).in_effect, "curves": list(curves.values())}


def save_config(config: Values, folder: Path) -> None:
    with atomically(folder / "config.yaml") as path:
        path.write_text(OmegaConf.to_yaml(schema.escaped({**config, "output_dir": str(folder)})), encoding="utf-8")


def _dropped(values: Values, path: Sequence[str]) -> dict[str, Any]:
    name, *rest = path
    return {key: _dropped(x, rest) if key == name else x for key, x in values.items() if rest or key != name}
