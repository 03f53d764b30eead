"""Finding a method's class by the name in its settings.

The class of `some_name` is `SomeName`. It lies in `some_name/method.py`, or in `baselines/some_name.py`.
"""

import importlib
import inspect
from typing import Any

from search_spaces.domains import FINETUNE_RATE, Values
from search_spaces.errors import InputError
from search_spaces.methods.base import OwnSettings, Settings
from search_spaces.methods.registry import BASELINES, SETTINGS
from search_spaces.study import CONTROL
from trainables.methods.base import AnyMethod
from trainables.methods.baselines.unpruned import Unpruned
from trainables.methods.user_methods import OwnMethod
from trainables.task import Task


def _class_of(name: str) -> type[AnyMethod]:
    module = f"baselines.{name}" if name in BASELINES else f"{name}.method"
    return getattr(importlib.import_module(f"{__package__}.{module}"), name.title().replace("_", ""))


METHODS = {name: _class_of(name) for name in SETTINGS}
ADDED_LAYERS = {layer.stored_name: layer for method in METHODS.values() for layer in method.added_layers}


def find_method(name: str, task: Task) -> tuple[type[AnyMethod], type[Settings]]:
    """One of ours by its name, or the user's by its reference."""
    if name == CONTROL:
        return Unpruned, Settings
    if name in METHODS:
        return METHODS[name], SETTINGS[name]
    code = task.own_methods[name]
    return checked_own(code.load(), code.key)


def checked_own(found: object, key: str) -> tuple[type[AnyMethod], type[Settings]]:
    if not (isinstance(found, type) and issubclass(found, OwnMethod)) or inspect.isabstract(found):
        raise InputError(
            f"{key}: the class must derive from prunetune.UnitMethod or prunetune.MaskMethod, and define "
            "score(self, model, layer)."
        )
    settings = found.Settings
    if not issubclass(settings, OwnSettings) or any(f.is_required() for f in settings.model_fields.values()):
        raise InputError(f"{key}: derive its Settings from prunetune.Settings, and give each one a default.")
    return found, settings


def make_method(name: str, values: Values, task: Task, seed: int, budget: float | None) -> AnyMethod:
    """Raises NoResult if the architecture or the task rules these settings out."""
    kind, settings = find_method(name, task)
    own: dict[str, Any] = dict(values)
    rate = own.pop(FINETUNE_RATE, None)
    method = kind.of(settings.model_validate(own), task, seed, budget, rate)
    method.check()
    return method
