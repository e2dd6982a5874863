"""Finding or building the version to compare with."""

import io
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

_ROOT = Path(__file__).parents[1]


def installed(baseline: str) -> Path | None:
    """A folder that holds `torchrelay`: the one named, or one under `build` with that git revision. None if neither.

    A revision is installed once, by pip, which compiles its native kernel.
    """
    if Path(baseline, "torchrelay").is_dir():
        return Path(baseline).resolve()
    try:
        commit = _git("rev-parse", "--verify", "--end-of-options", f"{baseline}^{{commit}}").decode().strip()
    except (OSError, subprocess.CalledProcessError):
        return None
    folder = _ROOT / "build" / f"baseline-{commit[:12]}-{sys.implementation.cache_tag}"
    if not folder.exists():
        with tempfile.TemporaryDirectory() as source:
            zipfile.ZipFile(io.BytesIO(_git("archive", "--format=zip", commit))).extractall(source)
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder, source]
            subprocess.run(pip, check=True)
    return folder


def _git(*words: str) -> bytes:
    return subprocess.run(["git", *words], cwd=_ROOT, capture_output=True, check=True).stdout
