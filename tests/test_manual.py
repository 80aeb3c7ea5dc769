"""The manual's links, and the constants and files that it names, all exist."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = [
    path
    for top in ("src", "tests", "benchmarks", "training")
    for path in (ROOT / top).rglob("*.py")
]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def text_of(path):
    return path.read_text(encoding="utf-8")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / name if name else page
        assert target.is_file() and (not anchor or anchor in anchors(target)), (name, anchor)


@pytest.mark.parametrize("name", ["method.md", "restoration.md", "learning.md"])
def test_a_method_page_names_the_codes_own_constants(name):
    source = "\n".join(text_of(path) for path in CODE if path.is_relative_to(ROOT / "src"))
    defined = set(re.findall(r"^(_?[A-Z][A-Z_, ]+)(?::.*)? =", source, re.MULTILINE))
    defined = {one for names in defined for one in names.split(", ")}
    pattern = r"\b_?[A-Z]+_[A-Z_]+\b|(?<=`)[A-Z]{3,}(?=`)"
    named = set(re.findall(pattern, text_of(ROOT / "docs" / name)))
    assert named and not named - defined


@each_page
def test_named_source_files_exist(page):
    for name in re.findall(r"`([\w/]+\.py)`", text_of(page)):
        assert any(path.as_posix().endswith(f"/{name}") for path in CODE), name
