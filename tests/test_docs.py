import re
from pathlib import Path

import prunetune
from docs.api_page import api_page
from docs.generate import API_PAGE, MARKED, PAGES, SHARED, updated
from search_spaces.methods.registry import SETTINGS

ROOT = Path(__file__).parents[1]


def test_every_methods_settings_are_documented_as_the_code_has_them():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert sorted(found[2] for found in MARKED.finditer(text)) == sorted([*SETTINGS, SHARED])
    assert updated(text) == text, "run `make docs`"


def test_the_api_reference_is_as_the_code_has_it():
    text = API_PAGE.read_text(encoding="utf-8")
    assert text == api_page(), "run `make docs`"
    members = [f"Results.{name}" for name in vars(prunetune.Results) if not name.startswith("_")]
    assert {*prunetune.__all__, *members} <= set(re.findall(r"^#+ `(.+)`$", text, re.MULTILINE))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)$", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    pages = [*ROOT.glob("*.md"), ROOT / "examples" / "README.md", *(ROOT / "docs").rglob("*.md")]
    links = [
        (page.name, page.parent / file if file else page, anchor)
        for page in pages
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    ]
    broken = [
        (source, target.name, anchor)
        for source, target, anchor in links
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert links and broken == []


def test_each_source_file_that_the_manual_names_is_there():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    named = r"`((?:prunetune|orchestrator|analysis|trainables|search_spaces|tests)/[\w/.]+)`"
    paths = {path for page in pages for path in re.findall(named, page.read_text("utf-8"))}
    assert len(paths) > 20 and [path for path in paths if not (ROOT / path).exists()] == []
