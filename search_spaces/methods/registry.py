"""All methods' settings by name."""

from search_spaces.domains import Values

# isort: off
# Importing a class registers it, and this is the order in which methods are listed.
from search_spaces.methods import published, baselines  # noqa: F401
from search_spaces.methods.base import SETTINGS

BASELINES = {name for name, settings in SETTINGS.items() if settings.__module__ == baselines.__name__}
METHOD_COLUMNS = [name for settings in SETTINGS.values() for name in settings.extra_columns]

_ADDITIONS = {("refit", True): "refit", ("scope", "optimal"): "optimal widths", ("merge", True): "merge"}

__all__ = ["BASELINES", "METHOD_COLUMNS", "SETTINGS", "additions"]


def additions(method: str, values: Values) -> list[str]:
    """What a trial has that the published method does not. `obs` is published with its refit."""
    if settings := SETTINGS.get(method):
        defaults = {name: field.default for name, field in settings.model_fields.items()}
        used = settings.in_effect(defaults | values)
        values = {name: value for name, value in used.items() if value != defaults.get(name)}
    else:  # A user's own method may mean anything by `merge`.
        values = {name: value for name, value in values.items() if name != "merge"}
    return [words for setting, words in _ADDITIONS.items() if setting in values.items()]
