"""What a job tells the user before it starts: how it understood a file, and which values its folder supplied."""

import json
from collections.abc import Iterator, Sequence

from torchrelay.experiments.config.curve import Curve, CurveReading
from torchrelay.experiments.results.settings import Values, dotted


def file_notes(curves: Sequence[Curve], realizations: int) -> Iterator[str]:
    for file in dict.fromkeys(curve.file for curve in curves if curve.file):
        sizes = ", ".join(f"{key}={value}" for key, value in file.sizes._asdict().items())
        H, G = (", ".join(f"{round(gain, 1) + 0:.1f}" for gain in gains) for gains in file.gains_db())
        used = f"the first {realizations} of its {file.count} draws"
        if file.count <= realizations:
            fewer = f", fewer than realizations={realizations}" if file.count < realizations else ""
            used = f"all of its {file.count} draws{fewer}"
        sizes += "" if file.direct is None else ", and direct links"
        yield f"{file.name} has {sizes}; each user's mean gain is {H} dB in H and {G} dB in G; using {used}"


def kept_notes(shared: Values, readings: Sequence[CurveReading]) -> Iterator[str]:
    """Name each value that came from the folder, and its curves unless all have it."""

    def lines(values: Values) -> list[str]:
        return [f"{key}={json.dumps(value, separators=(',', ':'))}" for key, value in values.items()]

    kept: dict[str, list[str]] = {}
    for reading in readings:
        kept.setdefault(reading.curve.label, lines(dotted({name: x.kept for name, x in reading.groups.items()})))
    common = [line for line in next(iter(kept.values())) if all(line in own for own in kept.values())]
    if everywhere := lines(shared) + common:
        yield f"keeping the folder's {' '.join(everywhere)}"
    for label, own in kept.items():
        if rest := [line for line in own if line not in common]:
            yield f"keeping the folder's {' '.join(rest)} for curve {label!r}"
