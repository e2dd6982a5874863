"""`python -m torchrelay.inspect FILE`: list a file's arrays, and the options for each reading that fits.

This folder has no `__init__.py`. As a module or a full package it would hide the standard library's `inspect` from
any program that is started in `torchrelay/`.
"""

import argparse
import os
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from torchrelay.experiments.config.hydra_internals import quoted
from torchrelay.experiments.errors import describe, short_warnings
from torchrelay.files.base_station import list_conventions, shared_readings
from torchrelay.files.choice import likely_readings, usual_readings
from torchrelay.files.formats import open_variables
from torchrelay.files.layout import Reading, read_as
from torchrelay.files.load import (
    as_paths,
    choose_for_hops,
    fitting_names,
    fitting_stations,
    load_channels,
    name_files,
    open_hops,
    seem_swapped,
)
from torchrelay.files.names import find_completed, list_variables
from torchrelay.files.variables import ChannelFileError

_UNNAMED = {"h_name": None, "g_name": None}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m torchrelay.inspect", description="List a channel file's arrays and the readings that fit."
    )
    parser.add_argument("file", help="the file of both hops, or that of H")
    parser.add_argument("file_of_g", nargs="?", help="the file of G, if it has its own")
    given = parser.parse_args(arguments)
    names = [name for name in (given.file, given.file_of_g) if name is not None]
    paths = as_paths(names if len(names) > 1 else names[0])
    try:
        with short_warnings():
            lines = [line for path in paths for line in (*_list_contents(path), "")]
            try:
                lines += _list_offers(paths)
            except ValueError as error:
                lines.append(f"No reading fits. {describe(error)}")
        print(*lines, sep="\n", flush=True)
    except BrokenPipeError:  # The reader has seen enough, as `head` has. Python would flush again at its exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OSError, ValueError) as error:
        print(f"error: {describe(error)}", file=sys.stderr)
        return 1
    return 0


def _list_contents(path: Path) -> list[str]:
    lines = [f"{path} holds"]
    with name_files([path]), open_variables(path) as variables:
        for name, variable, *_ in list_variables(variables):
            numbers = ("real " if variable.real else "complex ") if variable.kind == "array" else ""
            lines.append(f"  {name if name.isprintable() else repr(name)}: {numbers}{variable}")
    return lines


def _list_offers(paths: list[Path]) -> list[str]:
    """The readings of `H` and `G`, or else of the variables whose shapes fit. Raises the cause if there are none."""
    offers = []
    with suppress(ChannelFileError):
        offers = [offer for files, names in _list_namings(paths) for offer in _offer_readings(files, names)]
    if len(paths) == 1:
        with name_files(paths), open_variables(paths[0]) as variables:
            stations, fitting = fitting_stations(variables), [] if offers else fitting_names(variables)
        offers += [_format_offer(x, paths, names) for names, reading in stations for x in list_conventions(reading)]
        offers += [offer for up, down in fitting for offer in _offer_readings(paths, {"h_name": up, "g_name": down})]
    if not offers:
        load_channels(paths if len(paths) > 1 else paths[0])
    return offers


def _list_namings(paths: list[Path]) -> list[tuple[list[Path], dict[str, str]]]:
    """The files and names to try: `H` and `G` as they are, but first exchanged or joined to imaginary parts."""
    with open_hops(paths, _UNNAMED) as (H, G):
        if seem_swapped(H, G):
            return [(paths[::-1], {} if len(paths) > 1 else {"h_name": G.name, "g_name": H.name}), (paths, {})]
        hops = {"h_name": H, "g_name": G}
        joined = {
            key: x.name for key, hop in hops.items() if hop.real and (x := find_completed(hop.variables, hop.found))
        }
        return [(paths, joined), (paths, {key: hops[key].found.name for key in joined})] if joined else [(paths, {})]


def _offer_readings(paths: list[Path], names: dict[str, str]) -> Iterator[str]:
    with open_hops(paths, _UNNAMED | names) as (H, G):
        default = None
        with suppress(ChannelFileError):
            chosen = choose_for_hops(H, G)[0]
            default = None if names else chosen.identity
            if chosen.shared:
                yield _format_offer(chosen, paths, names, not names)
        for reading in likely_readings(H, G):
            splits = [] if reading.habits else [read_as(H, G, reading.layout, pairs) for pairs in reading.splits()]
            yield from (_format_offer(x, paths, names, x.identity == default) for x in (reading, *splits) if x)
        if len(paths) > 1 and not usual_readings(H, G):
            yield from (_format_offer(x, paths, names) for own in shared_readings(H, G) for x in list_conventions(own))


def _format_offer(reading: Reading, paths: list[Path], names: dict[str, str], default: bool = False) -> str:
    """A reading in words, as a call and as a command."""
    files, options = list(map(str, paths)), names | reading.options
    keywords = "".join(f", {key}={value!r}" for key, value in options.items())
    path = f"[{','.join(map(_hydra_value, files))}]" if len(files) > 1 else _hydra_value(files[0])
    keys = {"path": path} | {key: _hydra_value(value) for key, value in options.items()}
    return (
        f"As {reading.meaning} ({reading.sizes}){', the default' if default else ''}:\n"
        f"  load_channels({tuple(files) if len(files) > 1 else files[0]!r}{keywords})\n"
        f"  torchrelay channels=file {shlex.join(f'channels.{key}={value}' for key, value in keys.items())}\n"
    )


def _hydra_value(value: str | int) -> str:
    """Text is quoted unless Hydra would read it as that text."""
    plain = r"(?!(null|true|false|nan|inf)$)[a-z_/][a-z0-9_./+-]*"
    return quoted(value) if isinstance(value, str) and not re.fullmatch(plain, value, re.I | re.A) else str(value)


if __name__ == "__main__":
    sys.exit(main())
