"""Finding a user's file that has the name of one of our packages, and would be imported in its place.

Their script may import that file, so ours cannot take the name. This module imports none of them.
"""

import importlib.machinery
import importlib.util
import sys
from pathlib import Path
from typing import Any

_PACKAGES = ("search_spaces", "trainables", "orchestrator")
_HOME = Path(__file__).resolve().parents[1]


def require_unshadowed() -> None:
    """Raise an ImportError if such a file hides a package from this process. Uncaught, it prints one line."""
    if not (problem := _problem(map(importlib.util.find_spec, _PACKAGES))):
        return
    error, usual = ImportError(problem), sys.excepthook

    def in_one_line(kind: type[BaseException], raised: BaseException, traceback: Any) -> None:
        if raised is error:
            print(f"error: {problem}", file=sys.stderr)
        else:
            usual(kind, raised, traceback)

    sys.excepthook = in_one_line
    raise error


def shadowed_for_workers() -> str | None:
    """The message for such a file in the working folder, which Ray puts first on each worker's path."""
    found = (importlib.machinery.PathFinder.find_spec(name, [str(Path.cwd())]) for name in _PACKAGES)
    return _problem(spec for spec in found if spec and spec.origin)


def _problem(specs: Any) -> str | None:
    for spec in filter(None, specs):
        # A package's spec names its folder, and a module's its file.
        path = Path(next(iter(spec.submodule_search_locations or [spec.origin]))).resolve()
        if path != _HOME / spec.name:
            return f"{path} hides prunetune's own `{spec.name}`. Rename it, as to my_{path.name}."
    return None
