"""Write api.md from the signatures and docstrings of the public names. `make docs` runs this."""

import inspect
import re
import textwrap
from importlib import import_module
from pathlib import Path
from typing import Any

import torchrelay

PAGE = Path(__file__).with_name("api.md")
IN_SUBMODULES = [
    "channels.estimate",
    "files.export.save_designs",
    *(f"sets.{name}" for name in torchrelay.sets.__all__),
]
NOT_CALLED_BY_USERS = ["Problem", "Solution", "Solver", "Status"]
TOPIC_OF_PART = {
    "model": "Networks and solutions",
    "solvers": "Solvers",
    "layer": "Solvers",
    "sets": "Sets",
    "scoring": "Scoring",
    "channels": "Channels and files",
    "files": "Channels and files",
    "utils": "Units and warnings",
}
INTRODUCTION = """\
<!-- `make docs` writes this page from the docstrings. Edit those, not this page. -->

# Python reference

These names are the public interface, and keep working in later releases. Reach them as `torchrelay.NAME`. Submodules
are private, except for the functions that are listed with theirs. `help()` shows an example for most names. Bad
arguments raise `ValueError` or `TypeError`, and sizes have [limits](limits.md).

In shapes, `...` is the batch axes, K the number of pairs, and J the number of senders: K, or 2K in two-way relaying.
Ns, Nr and Nd are the antennas of a source, the relay and a destination. [Networks](model.md) defines the other terms.

Two tools run as modules: `python -m torchrelay.inspect FILE` lists [the readings of a channel file](files.md), and
`python -m torchrelay.selfcheck [DEVICE]` [checks a device](devices.md)."""


def find(name: str) -> Any:
    module, _, attribute = f"torchrelay.{name}".rpartition(".")
    return getattr(import_module(module), attribute)


def format_signature(name: str, value: Any) -> str:
    """Return the call without annotations, as a code block."""
    parameters = [each.replace(annotation=each.empty) for each in inspect.signature(value).parameters.values()]
    call = textwrap.fill(f"{name}{inspect.Signature(parameters)}", 100, subsequent_indent="    ")
    return f"```text\n{call}\n```"


def format_paragraph(paragraph: str) -> str:
    """Return a docstring's paragraph as Markdown. A section such as `Args:` becomes a list."""
    heading, _, body = paragraph.partition("\n")
    if not re.fullmatch(r"\w+:", heading):
        return paragraph
    body = textwrap.dedent(body)
    if heading == "Returns:":
        return f"Returns {body}"
    items = re.sub(r"^(\*{0,2}\w+): ", r"- `\1`: ", body, flags=re.MULTILINE)
    return f"{heading.replace('Args', 'Arguments')}\n\n{items}"


def format_entry(name: str) -> str:
    value = find(name)
    parts = [f"### `{name}`"]
    if isinstance(value, type) and issubclass(value, Warning):
        parts.append(f"A subclass of `{value.__base__.__name__}`.")
    elif callable(value) and name not in NOT_CALLED_BY_USERS:
        parts.append(format_signature(name.rpartition(".")[2], value))
    paragraphs = inspect.cleandoc(value.__doc__).split("\n\n")
    parts += [format_paragraph(paragraph) for paragraph in paragraphs if not paragraph.startswith(">>>")]
    return "\n\n".join(parts)


def render() -> str:
    """Return the page: an index, then the names by topic."""
    topics: dict[str, list[str]] = {topic: [] for topic in TOPIC_OF_PART.values()}
    for name in sorted([*torchrelay.__all__, *IN_SUBMODULES]):
        part = "sets" if name.startswith("sets") else find(name).__module__.split(".")[1]
        topics[TOPIC_OF_PART[part]].append(name)
    index, entries = [], []
    for topic, names in topics.items():
        links = (f"[`{name}`](#{name.lower().replace('.', '')})" for name in names)
        index.append(f"- **{topic}:** {', '.join(links)}")
        entries += [f"## {topic}", *map(format_entry, names)]
    return "\n\n".join([INTRODUCTION, "\n".join(index), *entries]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
