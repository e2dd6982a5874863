"""`run.json`: which job a folder holds, and what solved its draws."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchrelay.experiments.results.chunks import chunks_of
from torchrelay.experiments.results.extending import difference
from torchrelay.experiments.results.origins import Origin, Stretch
from torchrelay.experiments.results.settings import Point, Settings, Values, without
from torchrelay.utils.atomic import atomically

FORMAT = 1
_OUTPUTS = ("config.yaml", "results.csv", "realizations.csv", "plot.png", "plot.pdf", "chunks", "designs")


@dataclass(frozen=True)
class Record:
    """The content of a folder's `run.json`. `unknown` keeps the fields that a later release has added."""

    folder: Path
    settings: Settings
    versions: tuple[Mapping[str, str], ...] = ()
    solved_by: Mapping[Point, Sequence[Stretch]] = field(default_factory=dict)
    unknown: Values = field(default_factory=dict)

    def check_job(self, settings: Settings) -> None:
        """Refuse a job that would change the folder's settings, or leave stored rows out of its results."""
        if found := difference(self.settings, settings, lambda point: chunks_of(self.folder, point).exist()):
            raise ValueError(f"{self.folder} holds another job: {found}. Choose another output_dir")

    def stretches(self, label: str) -> list[Stretch]:
        """Those of one curve, at all its x values and powers."""
        curves = self.settings.curves
        return [part for point, own in self.solved_by.items() if curves[point.curve].label == label for part in own]

    def save(self) -> None:
        content = {
            "format": FORMAT,
            "settings": self.settings.to_json(),
            "versions": self.versions,
            "solved_by": _entries(self.solved_by, [curve.label for curve in self.settings.curves]),
            **self.unknown,
        }
        with atomically(self.folder / "run.json") as path:
            path.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def read_record(folder: Path) -> Record | None:
    """Return the folder's record, or None if the folder is free. Refuse one that holds anything else."""
    path = folder / "run.json"
    # In this order, since another shard may be writing `run.json` and then its first chunk.
    taken = [name for name in _OUTPUTS if (folder / name).exists()]
    if not path.exists():
        if taken:
            raise ValueError(f"{folder} holds {taken[0]} but no run.json: choose another output_dir")
        return None
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if content["format"] == FORMAT:
            settings = Settings.from_json(content["settings"])
            solved_by = _stretches(content.get("solved_by", []), [curve.label for curve in settings.curves])
            unknown = without(content, "format", "settings", "versions", "solved_by")
            return Record(folder, settings, tuple(content["versions"]), solved_by, unknown)
    except (ValueError, LookupError, TypeError, AttributeError):
        raise ValueError(f"{path} is damaged or not torchrelay's: choose another output_dir") from None
    raise ValueError(f"{path} has format {content['format']}, and this torchrelay reads {FORMAT}: upgrade it")


def _entries(solved_by: Mapping[Point, Sequence[Stretch]], labels: list[str]) -> list[dict[str, Any]]:
    """One entry for each curve and origin, and more only where the curve's points differ in their draws.

    Where a label stands more than once in the settings, `index` tells the later ones from the first.
    """
    points = defaultdict(list)
    for point, stretches in sorted(solved_by.items()):
        for origin in dict.fromkeys(stretch.origin for stretch in stretches):
            draws = tuple((own.draws.start, own.draws.stop) for own in stretches if own.origin == origin)
            points[point.curve, origin, draws].append(point.powers)
    return [
        {"curve": labels[curve]}
        | ({} if labels.index(labels[curve]) == curve else {"index": curve})
        | {**origin.facts(), "points": indices, "draws": draws}
        for (curve, origin, draws), indices in points.items()
    ]


def _stretches(entries: list[dict[str, Any]], labels: list[str]) -> dict[Point, list[Stretch]]:
    solved_by: dict[Point, list[Stretch]] = defaultdict(list)
    for entry in entries:
        own = [Stretch(range(first, stop), Origin.from_facts(entry)) for first, stop in entry["draws"]]
        curve = entry.get("index", labels.index(entry["curve"]))
        if labels[curve] != entry["curve"]:
            raise ValueError
        for index in entry["points"]:
            solved_by[Point(curve, index)] += own
    return {point: sorted(own, key=lambda stretch: stretch.draws.start) for point, own in solved_by.items()}
