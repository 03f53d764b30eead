"""Rewrites docs/api.md and the tables of settings in docs/methods/ from the code. Run it with `make docs`."""

import re
from pathlib import Path

from docs.api_page import api_page
from prunetune.cli.listings import SETTING_HEADINGS, setting_rows

PAGES = sorted((Path(__file__).parent / "methods").glob("*.md"))
API_PAGE = Path(__file__).parent / "api.md"
MARKED = re.compile(r"(<!-- settings: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def settings_table(method: str) -> str:
    rows = [
        [f"`{name}`", *(cell.replace("|", r"\|") for cell in rest)] for name, *rest in setting_rows(method)
    ]
    lines = [[heading.capitalize() for heading in SETTING_HEADINGS], ["---"] * len(SETTING_HEADINGS), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def updated(text: str) -> str:
    return MARKED.sub(lambda found: found[1] + settings_table(found[2]) + found[3], text)


if __name__ == "__main__":
    API_PAGE.write_text(api_page(), encoding="utf-8")
    for page in PAGES:
        page.write_text(updated(page.read_text(encoding="utf-8")), encoding="utf-8")
