"""Rewrites docs/api.md and the tables of settings in docs/methods/ from the code. Run it with `make docs`.

A method's settings go between `<!-- settings: METHOD -->` and `<!-- end -->`. With `METHOD like OTHER`, those
that OTHER's page already shows are only named. `shared` stands for the settings that most methods have.
"""

import re
from pathlib import Path

from docs.api_page import api_page
from prunetune.cli.listings import SETTING_HEADINGS, setting_rows

PAGES = sorted((Path(__file__).parent / "methods").glob("*.md"))
API_PAGE = Path(__file__).parent / "api.md"
MARKED = re.compile(r"(<!-- settings: (\w+)(?: like (\w+))? -->\n).*?(<!-- end -->)", re.DOTALL)
SHARED = "shared"

_SHARED_ROWS = [
    row for row in setting_rows("random") if row[0] in ("keep", "refit", "factorize", "depth", "pattern")
]


def settings_text(method: str, like: str | None) -> str:
    """A table of the method's own settings, after a line that names those which another page describes."""
    if method == SHARED:
        return _table(_SHARED_ROWS)
    elsewhere = {"[Shared settings](README.md#shared-settings)": _SHARED_ROWS}
    if like:
        elsewhere[f"As for [{like}]({like}.md#settings)"] = setting_rows(like)
    rows, sentences = setting_rows(method), []
    for place, described in elsewhere.items():
        if names := [f"`{row[0]}`" for row in rows if row in described]:
            sentences.append(f"{place}: {', '.join(names)}.")
        rows = [row for row in rows if row not in described]
    return " ".join(sentences) + "\n" + ("\n" + _table(rows) if rows else "")


def _table(rows: list[list[str]]) -> str:
    """The rows as a Markdown table, in which a bare bar would end a cell."""
    cells = [
        [f"`{name}`", default, searched.replace(" | ", ", "), meaning.replace("|", r"\|")]
        for name, default, searched, meaning in rows
    ]
    head = f"| {' | '.join(map(str.capitalize, SETTING_HEADINGS))} |\n{'|---' * len(SETTING_HEADINGS)}|\n"
    return head + "".join(f"| {' | '.join(line)} |\n" for line in cells)


def updated(text: str) -> str:
    return MARKED.sub(lambda found: found[1] + settings_text(found[2], found[3]) + found[4], text)


if __name__ == "__main__":
    API_PAGE.write_text(api_page(), encoding="utf-8")
    for page in PAGES:
        page.write_text(updated(page.read_text(encoding="utf-8")), encoding="utf-8")
