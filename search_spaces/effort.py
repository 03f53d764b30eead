"""What a study's methods need of training: the epochs that every model gets, and those to be stored."""

from collections.abc import Iterable

from search_spaces.entries import Entry
from search_spaces.methods import SETTINGS
from search_spaces.settings import SearchContext, Settings


def most_epochs(entries: Iterable[Entry], context: SearchContext) -> int:
    """Before fine-tuning, over the dense model and every setting that the methods may be given."""
    own = (SETTINGS.get(entry.method, Settings).most_epochs(entry.space, context) for entry in entries)
    return max(context.epochs, *own)


def earlier_epochs(entries: Iterable[Entry], context: SearchContext, diagnostics: bool) -> list[int]:
    """The epochs of the dense model's training, before the last, whose weights some method may need."""
    own = (
        SETTINGS.get(each.method, Settings).dense_epochs(each.space, context, diagnostics) for each in entries
    )
    return sorted(epoch for epoch in set[int]().union(*own) if 0 < epoch < context.epochs)
