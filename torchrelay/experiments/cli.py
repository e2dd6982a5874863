"""The `torchrelay` command."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from unittest.mock import patch

import hydra

from torchrelay.experiments.config import schema
from torchrelay.experiments.config.arguments import prepared
from torchrelay.experiments.config.hydra_internals import argument_parser, install_file_reader
from torchrelay.experiments.config.yaml_files import OWN_MAIN, find_yaml, packaged_configs, same_content
from torchrelay.experiments.errors import describe, say
from torchrelay.experiments.launch import run_job


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command on `arguments`, by default those of this process."""
    try:
        _start(sys.argv[1:] if arguments is None else arguments)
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


def _start(arguments: Sequence[str]) -> None:
    schema.register()
    install_file_reader()
    argv = ["torchrelay", *prepared(arguments)]
    # With HYDRA_FULL_ERROR, Hydra passes errors on to us instead of printing their tracebacks.
    with patch.object(sys, "argv", argv), patch.dict(os.environ, HYDRA_FULL_ERROR="1"), argument_parser() as parser:
        flags = parser.parse_args()
        if flags.config_dir and not flags.config_path and _wants_own_main(Path(flags.config_dir), flags.config_name):
            argv += ["--config-name", OWN_MAIN]
        hydra.main(str(packaged_configs()), "config", version_base="1.3")(run_job)()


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
