"""The `torchrelay` command: its entry point, and rewriting the arguments that Hydra would refuse or misread."""

import os
import re
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException

from torchrelay.experiments.config import schema
from torchrelay.experiments.config.hydra_internals import argument_parser, install_file_reader, parse_override, quoted
from torchrelay.experiments.config.yaml_files import OWN_MAIN, find_yaml, packaged_configs, same_content
from torchrelay.experiments.errors import describe, say
from torchrelay.experiments.launch import run_job

_TEXT_KEYS = ("output_dir", "figure.title", "figure.x_label")
_TEXT_OR_LIST_KEYS = (
    "channels.path",
    "replot",
    "figure.labels",
    "figure.colors",
    "figure.line_styles",
    "figure.y_label",
    "figure.style",
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command on `arguments`, by default those of this process."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if not __debug__:
        _restart_with_asserts(arguments)
    try:
        _start_hydra(arguments)
    except KeyboardInterrupt:
        say("interrupted: finished chunks are kept, and the same command with the same output_dir resumes")
        sys.exit(130)
    except (Exception, SystemExit) as stop:
        # `launch` wraps errors in SystemExit to get them past Hydra.
        error = stop.code if isinstance(stop, SystemExit) else stop
        if not isinstance(error, Exception):
            raise
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise error from error.__cause__
        say(f"error: {describe(error)}")
        sys.exit(1)


def _restart_with_asserts(arguments: Sequence[str]) -> None:
    """Hydra's parser steps over `:` and `(` inside assert statements, which `python -O` removes."""
    command = [sys.executable, "-P", "-m", "torchrelay", *arguments]
    environment = os.environ | {"PYTHONOPTIMIZE": "", "PYTHONPATH": os.pathsep.join(sys.path)}
    if os.name == "nt":  # Windows cannot replace a process.
        sys.exit(subprocess.call(command, env=environment))
    os.execve(sys.executable, command, environment)


def _start_hydra(arguments: Sequence[str]) -> None:
    """`hydra.main` takes its arguments from `sys.argv`. With HYDRA_FULL_ERROR it passes errors on to us."""
    schema.register()
    install_file_reader()
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR", "")
    try:
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = ["torchrelay", *rewrite_arguments(arguments)], "1"
        with argument_parser() as parser:
            flags = parser.parse_args()
            if (
                flags.config_dir
                and not flags.config_path
                and _wants_own_main(Path(flags.config_dir), flags.config_name)
            ):
                sys.argv += ["--config-name", OWN_MAIN]
            hydra.main(str(packaged_configs()), "config", version_base="1.3")(run_job)()
    finally:
        sys.argv, os.environ["HYDRA_FULL_ERROR"] = argv, full_error


def _wants_own_main(folder: Path, name: str | None) -> bool:
    """Whether to start from the `config.yaml` in the `--config-dir`, which Hydra would pass over for the built-in."""
    own = find_yaml(folder, "config")
    if own is None or (name is not None and find_yaml(folder, name) != own):
        return False
    if name is not None or (folder / "run.json").is_file():
        return folder.resolve() != packaged_configs()
    if not same_content(own, packaged_configs() / "config.yaml"):
        say(f"warning: {own} is not read: add --config-name config to start from it")
    return False


def rewrite_arguments(arguments: Sequence[str]) -> list[str]:
    """The overrides come together and first, so that flags may stand anywhere."""
    overrides = [argument for argument in arguments if re.match(r"[+~]*[A-Za-z_][\w./@]*=", argument)]
    return [_rewrite_override(argument) for argument in overrides] + [
        flag for flag in arguments if flag not in overrides
    ]


def _rewrite_override(argument: str) -> str:
    key, _, value = argument.partition("=")
    if key in _TEXT_KEYS + _TEXT_OR_LIST_KEYS:
        return _as_text(key, value)
    for listed in re.finditer(r"([\w.]+)[=:] *\[([^][]*)", argument):
        schema.check_length(listed[1], listed[2].count(",") + 1)
    if key.startswith("backend."):
        # A solver's options are not listed in YAML. They are checked against its signature once it is imported.
        return f"++{argument}"
    if key == "+experiment":
        return argument[1:]  # The spelling in Hydra's own manual.
    return respell_counts(argument)


def _as_text(key: str, value: str) -> str:
    """Quote `~`, accents, brackets and `$math$`, and a folder such as `1.50` that Hydra would rename to `1.5`."""
    read = _read(key, value)
    if isinstance(read, str | None):
        return f"{key}={value}"
    if key in _TEXT_OR_LIST_KEYS and re.fullmatch(r"\[.*\]", value) and not os.path.exists(value):
        if isinstance(read, list) and all(isinstance(item, str) for item in read):
            return f"{key}={value}"
        items = [item.strip() for item in re.findall(r""" *(?:'[^']*'|"[^"]*")|[^,]+""", value[1:-1])]
        texts = [item[1:-1] if re.fullmatch(r"""'.*'|".*\"""", item) else item for item in items]
        return f"{key}=[{','.join(map(quoted, texts))}]"
    return f"{key}={quoted(value)}"


def _read(key: str, value: str) -> Any:
    """What Hydra makes of a value: None for a sweep, and False if it cannot read it."""
    try:
        override = parse_override(f"{key}={value}")
    except HydraException:
        return False
    return False if override.is_sweep and key.startswith("figure.") else override.value


def respell_counts(argument: str) -> str:
    """A `KEY=VALUE` of the command line, with integers for its counts. Quoted text stays as it is."""

    names, decimal = "|".join(schema.COUNTS), r"\d+(?:\.\d*)?(?:[eE]\+?\d+)?"

    def digits(number: re.Match[str]) -> str:
        return number[0] if number[0].isdigit() else str(schema.to_integers(float(number[0])))

    def count(found: re.Match[str]) -> str:
        return found[1] + re.sub(decimal, digits, found[2]) if found[1] else found[0]

    numbers = rf"\[?{decimal}(?:, *{decimal})*(?=[],}}]|$)"
    return re.sub(rf"""'[^']*'|"[^"]*"|((?:^[\w.+]*\b(?:{names})=)|\b(?:{names}): *)({numbers})""", count, argument)
