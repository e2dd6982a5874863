"""Choosing the folder that a job writes to."""

import hashlib
import itertools
import re
from datetime import datetime
from pathlib import Path

from torchrelay.experiments.results.store import make_folder

_LONGEST_NAME = 100


def given_folder(output_dir: str | None, hydra_dir: str, cwd: Path) -> Path | None:
    """The folder that the user named with our key or, for those who are used to it, with Hydra's own."""
    if output_dir == "":
        raise ValueError("output_dir is empty: name a folder, or leave the key out to get a new one")
    if output_dir is not None:
        return cwd / Path(output_dir).expanduser()
    return None if hydra_dir in ("", ".") else cwd / hydra_dir


def new_folder(parent: Path) -> Path:
    """Create a folder, named by the time, that no other process has."""
    make_folder(parent)
    stamp = datetime.now().strftime("%Y-%m-%d_%H-%M-%S")
    for attempt in itertools.count(1):
        folder = parent / (stamp if attempt == 1 else f"{stamp}_{attempt}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def subfolder(overrides: str) -> str:
    """The swept values, as in `backend=socp,seed=1`. A name that had to be altered ends in a hash of the original."""
    swept = re.sub(r"(^|,)\++", r"\1", overrides)
    name = re.sub(r"[^\w=,.\[\]-]", "_", swept)[:_LONGEST_NAME]
    return name if name == swept else f"{name}-{hashlib.sha256(swept.encode()).hexdigest()[:8]}"
