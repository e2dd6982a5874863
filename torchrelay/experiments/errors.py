"""Printing errors and warnings as a line or two, without a traceback."""

import difflib
import errno
import re
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, MissingMandatoryValue, OmegaConfBaseException
from tqdm import tqdm

DISK_FULL = errno.ENOSPC, errno.EDQUOT
# Torch has no error class for this on a CPU.
_NO_MEMORY = "out of memory|allocate memory|not enough memory|bad_alloc"


def say(message: object) -> None:
    """Print to standard error, above the progress bar."""
    tqdm.write(str(message), file=sys.stderr)


@contextmanager
def short_warnings() -> Iterator[None]:
    """Show each warning once, without its place in the source."""
    shown = set()

    def show(message: Warning | str, *place: Any, **more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def unknown(kind: str, name: str, known: Iterable[Any]) -> str:
    """The message for a mistyped name."""
    names = [str(item) for item in known]
    close = difflib.get_close_matches(name.rpartition(".")[2], names, 1)
    hint = f"did you mean {close[0]}?" if close else f"expected one of {', '.join(names)}"
    return f"unknown {kind} {name}: {hint}"


@contextmanager
def error_context(subject: str | None) -> Iterator[None]:
    """Say which part of the config a bad value belongs to."""
    try:
        yield
    except (ValueError, TypeError, HydraException, OmegaConfBaseException) as error:
        if subject is None:
            raise
        raise ValueError(f"{subject}: {describe(error)}") from error


@contextmanager
def explain_full_disk(folder: Path) -> Iterator[None]:
    """The system's own error names a temporary file or none, and does not say that nothing is lost."""
    try:
        yield
    except OSError as error:
        if error.errno not in DISK_FULL:
            raise
        raise OSError(
            f"the disk or quota of {folder} is full. What is stored there is intact: free some space, "
            "and the same command with the same output_dir goes on"
        ) from error


@contextmanager
def explain_lack_of_memory(draws: int) -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search(_NO_MEMORY, str(error)):
            raise
        remedy = f"set chunk_size below {draws:,}" if draws > 1 else "take fewer pairs or antennas"
        raise ValueError(f"out of memory: {remedy}. Finished chunks are kept") from error


def describe(error: BaseException) -> str:
    """Return the cause of `error` in one line."""
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if group and error.options:
            extra = "pip install 'torchrelay[cluster]' adds the others" if group == "hydra/launcher" else None
            return f"{unknown(group, name, error.options)} ({extra or 'your own are found with --config-dir'})"
        return str(error).splitlines()[0]
    if isinstance(error, OverrideParseException):
        return f"cannot read the argument {error.override}: write KEY=VALUE, and quote odd text as \"KEY='VALUE'\""
    if isinstance(error, OmegaConfBaseException):
        return _describe_value(error)
    if isinstance(error, HydraException):
        cause = error.__cause__ or error.__context__
        if isinstance(cause, OmegaConfBaseException):
            file = re.match(r"In '(.+?)'", str(error))
            return f"{file[1]}.yaml: {describe(cause)}" if file else describe(cause)
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    text = " ".join(str(error).split())
    if isinstance(error, ValueError | TypeError | OSError | HydraException):
        return text
    frames = traceback.extract_tb(error.__traceback__)
    place = f" (in {frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {text}{place}\nSet HYDRA_FULL_ERROR=1 to see the traceback."


def _describe_value(error: OmegaConfBaseException) -> str:
    key = str(error.full_key or error.key or "")
    if isinstance(error, MissingMandatoryValue):
        return f"{key} needs a value"
    if isinstance(error, ConfigAttributeError | ConfigKeyError) and error.parent_node is not None:
        return "channels.path needs channels=file" if key == "channels.path" else unknown("key", key, error.parent_node)
    reason = str(error).partition("\n")[0]
    return f"{key}: {reason}" if key else reason
