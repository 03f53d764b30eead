import re
from pathlib import Path

from docs.generate import MARKED, PAGES, updated
from search_spaces.methods import SETTINGS

ROOT = Path(__file__).parents[1]


def test_every_methods_settings_are_documented_as_the_code_has_them():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert sorted(found[2] for found in MARKED.finditer(text)) == sorted(SETTINGS)
    assert updated(text) == text, "run `make docs`"


def test_every_link_leads_to_a_file():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    links = [
        page.parent / link for page in pages for link in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    ]
    assert links and [link for link in links if not link.exists()] == []
