"""Which compiled kernel a source tree or a wheel finds, and what is said if there is none."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from torchrelay.solvers.gradient.native import builds

NATIVE = Path("torchrelay/solvers/gradient/native")
SOURCE = Path(__file__).parents[1] / NATIVE / "src"
COMPILED = [Path(builds.build(variant).__file__) for variant in builds.variants()]


@pytest.fixture
def clone(tmp_path):
    shutil.copytree(SOURCE, tmp_path / "clone" / NATIVE / "src")
    shutil.copy(builds.__file__, tmp_path / "clone" / NATIVE)
    return tmp_path / "clone"


@pytest.fixture
def site(tmp_path):
    """As `pip install .` leaves it."""
    (tmp_path / "site" / NATIVE).mkdir(parents=True)
    (tmp_path / "site/torchrelay-1.dist-info").mkdir()
    (tmp_path / "site/torchrelay-1.dist-info/METADATA").write_text("Name: torchrelay\nVersion: 1\n")
    for file in (*COMPILED, builds.__file__):
        shutil.copy(file, tmp_path / "site" / NATIVE)
    return tmp_path / "site"


def started_in(*folders):
    """What a new Python finds, with only these folders on its path. They lack all of the package that needs torch."""
    program = f"""
import sys, types
sys.path[:0] = {list(map(str, folders))}
sys.modules["torchrelay.utils.warnings"] = types.SimpleNamespace(warn=None)
from torchrelay.solvers.gradient.native.builds import MISSING, build, variants
print(MISSING or [build(variant).__file__ for variant in variants()])
"""
    return subprocess.check_output([sys.executable, "-I", "-S", "-c", program], text=True).strip()


def builds_in(folder):
    return str([str(folder / NATIVE / file.name) for file in COMPILED])


def test_a_clone_and_a_wheel_use_the_installed_kernel(clone, site):
    assert COMPILED and started_in(clone, site) == started_in(site) == builds_in(site)


@pytest.mark.parametrize("file", ["lanes.hpp", "binding.cpp", "new.hpp"])
def test_a_kernel_from_other_source_is_refused(clone, site, file):
    with (clone / NATIVE / "src" / file).open("a") as source:
        source.write("// changed\n")
    said = started_in(clone, site)
    assert f"source tree in {clone}, and the kernel in {site / NATIVE} was compiled from other source" in said


def test_an_outdated_build_in_the_clone_gives_way_to_the_installed_one(clone, site):
    for file in COMPILED:
        (clone / NATIVE / file.name).write_bytes(b"old")
    assert started_in(clone, site) == builds_in(site)


def test_a_clone_that_was_never_installed_blames_no_compiler(clone):
    said = started_in(clone)
    assert "not installed in this environment; run `pip install .`" in said and "compiler" not in said


def test_an_install_without_a_compiler(clone, site):
    for file in COMPILED:
        (site / NATIVE / file.name).unlink()
    assert "C++17 compiler" in started_in(site) == started_in(clone, site)


def test_a_kernel_that_does_not_load_gives_the_loaders_reason(site):
    (site / NATIVE / COMPILED[-1].name).write_bytes(b"damaged")
    said = started_in(site)
    assert "does not load" in said and COMPILED[-1].name in said and "compiler" not in said
