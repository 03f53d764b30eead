"""All methods' settings by name."""

from search_spaces.domains import FINETUNE_RATE, Values

# isort: off
# Importing a class registers it, and this is the order in which methods are listed.
from search_spaces.methods import published, baselines  # noqa: F401
from search_spaces.methods.base import SETTINGS, OwnSettings

BASELINES = {name for name, settings in SETTINGS.items() if settings.__module__ == baselines.__name__}
PUBLISHED = [name for name in SETTINGS if name not in BASELINES]
METHOD_COLUMNS = [name for settings in SETTINGS.values() for name in settings.extra_columns]

_ADDITIONS = {
    ("refit", True): "refit",
    ("scope", "optimal"): "optimal widths",
    ("factorize", True): "factors",
    ("depth", True): "depth",
    ("depth", "only"): "depth",
    ("merge", True): "merge",
}

__all__ = ["BASELINES", "METHOD_COLUMNS", "PUBLISHED", "SETTINGS", "additions", "in_effect", "own_settings"]


def in_effect(method: str, values: Values) -> Values:
    """A trial's settings without those that the others make irrelevant."""
    settings = SETTINGS.get(method)
    return settings.in_effect(settings.default_values() | values) if settings else values


def own_settings(method: str, values: Values) -> Values:
    """The settings of a trial that its method is about, as far as they had any effect."""
    if settings := SETTINGS.get(method):
        used = in_effect(method, values)
        return {name: used[name] for name in settings.own_settings if name in used}
    shared = (*OwnSettings.model_fields, FINETUNE_RATE)
    return {name: value for name, value in values.items() if name not in shared}


def additions(method: str, values: Values) -> list[str]:
    """What a trial has that the published method does not. `obs` is published with its refit."""
    if settings := SETTINGS.get(method):
        defaults = settings.default_values()
        values = {
            name: value for name, value in in_effect(method, values).items() if value != defaults.get(name)
        }
    else:  # A user's own method may mean anything by `merge`.
        values = {name: value for name, value in values.items() if name != "merge"}
    return [words for setting, words in _ADDITIONS.items() if setting in values.items()]
