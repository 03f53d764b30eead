"""All methods' settings by name. Each module of this package that defines some is found by itself."""

import importlib
import pkgutil
from pathlib import Path

from search_spaces.domains import Values
from search_spaces.methods.base import SETTINGS

# Importing a class registers it. Methods are listed in this order, and any others after these.
_FIRST = ("spline", "hgnp", "edmd", "spectral", "koopman", "baselines")
for _module in (*_FIRST, *(each.name for each in pkgutil.iter_modules([str(Path(__file__).parent)]))):
    importlib.import_module(f"{__package__}.{_module}")

BASELINES = {name for name, settings in SETTINGS.items() if settings.__module__.endswith(".baselines")}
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
