"""Reading a run folder's `config.yaml` again, such as to repeat its run. Imports no torch."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from torchrelay.experiments.config.earlier_releases import BEFORE_THE_KEY_EXISTED
from torchrelay.experiments.config.schema import CURVE_GROUPS
from torchrelay.experiments.results.settings import Values, without


def as_config(content: Values, on_built_in: bool) -> dict[str, Any]:
    """Any other file's content stays as it is. `on_built_in` lets one without a defaults list start from ours."""
    if "defaults" in content:
        return dict(content)
    if not _is_stored(content):
        return {"defaults": ["config", "_self_"], **content} if on_built_in else dict(content)

    config, curves = dict(content), [dict(curve) for curve in content["curves"]]
    # A curve's own keys come last. So what all curves share moves up, where the command line can change it.
    for group in ("scenario", "channels"):
        shared = {key: x for key, x in curves[0][group].items() if all(_holds(c[group], key, x) for c in curves)}
        config[group] = shared | ({"_target_": curves[0][group].get("_target_")} if group == "channels" else {})
        for curve in curves:
            curve[group] = without(curve[group], *shared)
    earlier = {key.removeprefix("ber."): x for key, x in BEFORE_THE_KEY_EXISTED.items() if key.startswith("ber.")}
    config |= {"curves": curves, "ber": earlier | config["ber"], "shard": {"count": 1, "index": 0}}
    if on_built_in:
        return {"defaults": ["config", "_self_", {"override channels": None}], **without(config, "backend")}
    return config


def saved_value(folder: Path, key: str) -> Any:
    """What the last command on a folder had for a top-level key, or None."""
    with contextlib.suppress(OSError, ValueError, yaml.YAMLError, KeyError, TypeError):
        return yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))[key]
    return None


def _is_stored(content: Values) -> bool:
    def in_full(curve: Any) -> bool:
        return isinstance(curve, Mapping) and all(isinstance(curve.get(group), Mapping) for group in CURVE_GROUPS)

    curves = content.get("curves")
    whole = {"shard", "output_dir"} <= content.keys() and isinstance(content.get("ber"), Mapping)
    return whole and isinstance(curves, list) and bool(curves) and all(map(in_full, curves))


def _holds(values: Values, key: str, value: Any) -> bool:
    return key in values and values[key] == value
