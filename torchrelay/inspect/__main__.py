"""`python -m torchrelay.inspect FILE`: list a file's arrays, and the options for each reading that fits.

This folder has no `__init__.py`. As a module or a full package it would hide the standard library's `inspect` from
any program that is started in `torchrelay/`.
"""

import argparse
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from torchrelay.experiments.config.hydra_internals import quoted
from torchrelay.experiments.errors import describe
from torchrelay.files.hops import as_paths
from torchrelay.files.names import by_promise
from torchrelay.files.survey import Offer, contents, offers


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
        for path in paths:
            print(*_listing(path), "", sep="\n")
    except (OSError, ValueError) as error:
        print(f"error: {describe(error)}", file=sys.stderr)
        return 1
    try:
        for offer in offers(paths):
            print(*_offer(offer), "", sep="\n")
    except ValueError as error:
        print(f"No reading fits. {describe(error)}")
    return 0


def _listing(path: Path) -> Iterator[str]:
    yield f"{path} holds"
    for name, variable, *_ in by_promise(contents(path)):
        numbers = ("real " if variable.real else "complex ") if variable.kind == "array" else ""
        yield f"  {name if name.isprintable() else repr(name)}: {numbers}{variable}"


def _offer(offer: Offer) -> Iterator[str]:
    names = list(map(str, offer.paths))
    default = ", the default" if offer.default else ""
    yield f"As {offer.candidate.meaning} ({offer.candidate.reading.sizes}){default}:"
    keywords = "".join(f", {key}={value!r}" for key, value in offer.options.items())
    yield f"  load_channels({tuple(names) if len(names) > 1 else names[0]!r}{keywords})"
    path = f"[{','.join(map(_hydra_value, names))}]" if len(names) > 1 else _hydra_value(names[0])
    keys = {"path": path} | {key: _hydra_value(value) for key, value in offer.options.items()}
    yield f"  torchrelay channels=file {shlex.join(f'channels.{key}={value}' for key, value in keys.items())}"


def _hydra_value(value: str | int) -> str:
    """Text is quoted unless Hydra would read it as that text."""
    plain = r"(?!(null|true|false|nan|inf)$)[a-z_/][a-z0-9_./+-]*"
    return quoted(value) if isinstance(value, str) and not re.fullmatch(plain, value, re.I | re.A) else str(value)


if __name__ == "__main__":
    sys.exit(main())
