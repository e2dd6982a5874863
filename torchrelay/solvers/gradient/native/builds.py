"""Finding the compiled kernel, which has one build for each instruction set.

A wheel has the builds beside this file. A source tree has none, and Python imports that tree whenever it is started in
the clone. The tree then uses the builds that were installed from it, but only those compiled from the C++ that it holds
now: `CMakeLists.txt` writes a fingerprint of the source into each.
"""

import sys
from functools import cache
from hashlib import sha256
from importlib import metadata
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

from torchrelay.utils.warnings import warn

_PACKAGE = __name__.rpartition(".")[0]
_HOME = Path(__file__).parent
_SUFFIX = EXTENSION_SUFFIXES[0]
_REINSTALL = "reinstall torchrelay with pip's --no-cache-dir"


def _load_builds() -> tuple[dict[str, ModuleType], str]:
    """The builds that this processor runs, fastest first, or else why there are none and what would help."""
    fingerprint = _fingerprint(_HOME / "src")
    installed = [Path(root, *_PACKAGE.split(".")) for root in sys.path] if fingerprint else []
    reasons = []
    for folder in dict.fromkeys([_HOME, *installed]):
        try:
            if builds := _load_folder(folder, fingerprint):
                return builds, ""
        except (ImportError, OSError) as error:
            reasons.append(f"the kernel in {folder} does not load ({error}); {_REINSTALL}")
    return {}, reasons[0] if reasons else _explain_absence(bool(fingerprint))


def _fingerprint(source: Path) -> bytes:
    """Empty in a wheel, which has no C++ and whose builds are its own."""
    digests = sorted(sha256(file.read_bytes()).hexdigest() for file in source.rglob("[a-z]*.[ch]pp"))
    return sha256("".join(digests).encode()).hexdigest().encode() if digests else b""


def _load_folder(folder: Path, fingerprint: bytes) -> dict[str, ModuleType]:
    files = {file.name.removesuffix(_SUFFIX)[1:]: file for file in folder.glob(f"_*{_SUFFIX}")}
    matching = {name for name, file in files.items() if fingerprint in file.read_bytes()}
    if not (matching and "baseline" in files):
        return {}
    return {name: _load(files[name]) for name in _load(files["baseline"]).runnable_variants() if name in matching}


@cache
def _load(file: Path) -> ModuleType:
    spec = spec_from_file_location(f"{_PACKAGE}.{file.name.removesuffix(_SUFFIX)}", file.absolute())
    assert spec and spec.loader
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _explain_absence(in_source_tree: bool) -> str:
    if in_source_tree:
        tree = _HOME.parents[_PACKAGE.count(".")]
        imported, install = f"Python imported the source tree in {tree}", "run `pip install .` there"
        packages = (Path(root, "torchrelay") for root in (str(tree), *sys.path))
        others = (file for package in packages for file in package.rglob(f"_baseline{_SUFFIX}"))
        if other := next(others, None):
            return f"{imported}, and the kernel in {other.parent} was compiled from other source; {install}"
        if not any(metadata.distributions(name="torchrelay")):
            return f"{imported}, which is not installed in this environment; {install}"
    return (
        "it was not built when torchrelay was installed, which takes a C++17 compiler (GCC or Clang); "
        f"install one and {_REINSTALL}"
    )


# Loaded at once, so that a later edit or install cannot pair this process's Python with another kernel.
_BUILDS, MISSING = _load_builds()


def build(variant: str) -> ModuleType:
    return _BUILDS[variant]


def variants() -> tuple[str, ...]:
    """Their names, fastest first. If there are none, `MISSING` says why."""
    return tuple(_BUILDS)


@cache
def warn_of_missing_kernel() -> None:
    """Warns on the first call alone."""
    message = (
        f"ProjectedGradient runs in torch, many times slower than in its native kernel: {MISSING}. "
        "Pass kernel='torch' to silence this"
    )
    warn(RuntimeWarning(message))
