"""Each method's settings, with the ranges that are searched by default."""

# isort: off
# Importing a class registers it, and this is the order in which methods are listed.
from search_spaces.methods import spline, hgnp, edmd, spectral, koopman, baselines  # noqa: F401
from search_spaces.settings import SETTINGS

BASELINES = {name for name, settings in SETTINGS.items() if settings.__module__ == baselines.__name__}
METHOD_COLUMNS = [name for settings in SETTINGS.values() for name in settings.extra_columns]

__all__ = ["BASELINES", "METHOD_COLUMNS", "SETTINGS"]
