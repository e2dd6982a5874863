"""Every page: its Python examples run, its links and paths lead somewhere, and the API page is current."""

import re
import runpy
from pathlib import Path

import pytest

import torchrelay as tr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
    assert set(namespace) > {"__name__", "__builtins__"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_picture_is_shown():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [path.name for path in (ROOT / "docs" / "figures").iterdir() if f"figures/{path.name})" not in text] == []


def test_the_python_reference_is_what_the_docstrings_give():
    generator = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert generator["PAGE"].read_text(encoding="utf-8") == generator["render"](), "Run `make docs`."


def test_every_page_and_public_name_is_listed():
    readme, reference = (page.read_text(encoding="utf-8") for page in (PAGES[0], ROOT / "docs" / "api.md"))
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in readme] == []
    assert [name for name in tr.__all__ if f"### `{name}`" not in reference] == []


@pytest.mark.parametrize("name", ["CONTRIBUTING.md", "docs/layout.md"])
def test_the_files_named_for_contributors_exist(name):
    paths = re.findall(r"`([\w./-]+(?:/|\.py|\.txt|\.toml))`", (ROOT / name).read_text(encoding="utf-8"))
    assert paths
    assert [path for path in paths if not any((base / path).exists() for base in (ROOT, ROOT / "torchrelay"))] == []


def test_the_steps_without_make_install_what_make_does():
    install = r"--constraint constraints.txt --editable ['\"](.*)['\"]"
    by_make, by_hand = (
        re.findall(install, (ROOT / name).read_text("utf-8")) for name in ("Makefile", "CONTRIBUTING.md")
    )
    assert len(by_make) == 1 and by_hand == by_make
