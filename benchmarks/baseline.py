"""Finding the source of the version to compare with."""

import io
import subprocess
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def unpacked(baseline: str) -> Iterator[Path | None]:
    """A folder that holds `torchrelay`: the one named, or a temporary one with that git revision. None if neither."""
    if Path(baseline, "torchrelay").is_dir():
        yield Path(baseline).resolve()
        return
    command = ["git", "archive", "--format=zip", "--end-of-options", baseline, "torchrelay"]
    try:
        archive = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        yield Path(folder)
