"""`effort: equal`: how many epochs every model of a study gets."""

from collections.abc import Iterable

from search_spaces.entries import Entry
from search_spaces.methods import SETTINGS
from search_spaces.settings import SearchContext, Settings


def most_epochs(entries: Iterable[Entry], context: SearchContext) -> int:
    """Before fine-tuning, over the dense model and every setting that the methods may be given."""
    own = (SETTINGS.get(entry.method, Settings).most_epochs(entry.space, context) for entry in entries)
    return max(context.epochs, *own)
