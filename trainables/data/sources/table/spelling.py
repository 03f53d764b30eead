"""Which of a table's texts mean the same, and which mean nothing."""

import unicodedata

from trainables.data.sources.table.reading.cells import EMPTY

READ_AS_EMPTY = ("NA", "None")  # pandas reads these so, and an export then gets them as empty cells.


def folded(cell: str) -> str:
    """A cell without what nobody means as a difference: case, spacing, wide letters, padding or .0."""
    cell = " ".join(unicodedata.normalize("NFKC", cell).casefold().replace("\0", "").split())
    return cell[:-2] if cell.endswith(".0") and cell[:-2].isdigit() else cell


def is_missing(cell: str) -> bool:
    """Whether a target, a group or a time is missing. In a column of categories, NA is a value."""
    return cell.lower() in EMPTY or cell == "NA"
