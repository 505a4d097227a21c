"""The manual's examples run, its links lead somewhere, and its reference is whole and current."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import napari_convinv as ci
from napari_convinv.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def practice(tmp_path_factory):
    folder = tmp_path_factory.mktemp("practice")
    runpy.run_path(ROOT / "scripts" / "practice.py")["write_files"](folder, size=24)
    return folder


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(text(p))], ids=lambda p: p.name
)
def test_examples_run(page, practice, tmp_path, monkeypatch):
    shutil.copytree(practice, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, block in EXAMPLE.findall(text(page)):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
            continue
        for line in re.findall(r"^(?:\$ )?convinv (.*)", block.replace("\\\n", " "), re.MULTILINE):
            assert main(shlex.split(line, comments=True)) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", EXAMPLE.sub("", text(page))):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_generated_pages_are_current():
    for page, wanted in runpy.run_path(ROOT / "scripts" / "write_reference.py")["pages"]().items():
        assert text(page) == wanted, "Run scripts/docs, and commit what it writes."


def test_the_reference_has_every_public_name():
    named = set(re.findall(r"\w+", text(ROOT / "docs" / "reference" / "python.md")))
    assert set(ci.__all__) - named == {"__version__"}


def test_every_picture_is_shown_and_small():
    manual = "".join(map(text, PAGES))
    for picture in (ROOT / "docs" / "images").iterdir():
        assert f"images/{picture.name})" in manual and picture.stat().st_size < 1e6, picture.name
