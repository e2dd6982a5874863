"""The `torchrelay` command. Nothing here imports torch, so that `--help` answers at once."""

import os
import re
import sys
from collections.abc import Sequence
from unittest.mock import patch

import hydra
from hydra.errors import HydraException

from torchrelay.experiments.config import schema
from torchrelay.experiments.config.hydra_internals import install_file_reader, parse_override, quoted
from torchrelay.experiments.config.yaml_files import packaged_configs
from torchrelay.experiments.errors import describe, say
from torchrelay.experiments.launch import run_job

_PATH_KEYS = ("channels.path", "output_dir")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command on `arguments`, by default those of this process."""
    schema.register()
    install_file_reader()
    application = hydra.main(str(packaged_configs()), "config", version_base="1.3")(run_job)
    argv = ["torchrelay", *_prepared(sys.argv[1:] if arguments is None else arguments)]
    full_error = os.environ.get("HYDRA_FULL_ERROR") == "1"
    # With HYDRA_FULL_ERROR, Hydra passes errors on to us instead of printing their tracebacks.
    with patch.object(sys, "argv", argv), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        try:
            application()
        except KeyboardInterrupt:
            say("interrupted: finished chunks are kept, and the same command with the same output_dir resumes")
            sys.exit(130)
        except (Exception, SystemExit) as stop:
            # `launch` wraps errors in SystemExit to get them past Hydra.
            error = stop.code if isinstance(stop, SystemExit) else stop
            if not isinstance(error, Exception):
                raise
            if full_error:
                raise error from error.__cause__
            say(f"error: {describe(error)}")
            sys.exit(1)


def _prepared(arguments: Sequence[str]) -> list[str]:
    """Rewrite what Hydra's grammar would refuse, and put the overrides together so that flags may stand anywhere."""
    overrides = [_override(argument) for argument in arguments if _is_override(argument)]
    return overrides + [argument for argument in arguments if not _is_override(argument)]


def _is_override(argument: str) -> bool:
    return re.match(r"[+~]*[A-Za-z_][\w./@]*=", argument) is not None


def _override(argument: str) -> str:
    key, _, value = argument.partition("=")
    if key.startswith("backend."):
        # A solver's options are not listed in YAML. They are checked against its signature once it is imported.
        return f"++{argument}"
    if key == "+experiment":
        return argument[1:]  # The spelling in Hydra's own manual.
    if key in _PATH_KEYS and not _reads_as_text(argument):
        return f"{key}={quoted(value)}"
    return argument


def _reads_as_text(argument: str) -> bool:
    """False for `~`, accents and brackets, and for a folder such as `1.50` that Hydra would rename to `1.5`."""
    try:
        override = parse_override(argument)
    except HydraException:
        return False
    return override.is_sweep or isinstance(override.value, str | None)
