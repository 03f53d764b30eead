"""Our `analysis` package under a private name, so that it and a user's own analysis.py never meet."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType

_NAME = "prunetune._analysis"


def load_analysis() -> ModuleType:
    if _NAME not in sys.modules:
        spec = importlib.util.spec_from_file_location(
            _NAME, Path(__file__).parents[1] / "analysis/__init__.py"
        )
        if spec is None or spec.loader is None:
            raise ImportError("prunetune's installation is incomplete. Install it again.")
        sys.modules[_NAME] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[_NAME])
        except BaseException:
            del sys.modules[_NAME]
            raise
    return sys.modules[_NAME]
