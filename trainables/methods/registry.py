"""The pruning methods, in plain PyTorch."""

import inspect
from typing import Any

from search_spaces.domains import FINETUNE_RATE, Values
from search_spaces.errors import InputError
from search_spaces.methods.base import OwnSettings, Settings
from search_spaces.methods.registry import SETTINGS
from search_spaces.study import CONTROL
from trainables.methods.base import AnyMethod
from trainables.methods.baselines.gradient import Gradient
from trainables.methods.baselines.l1 import L1
from trainables.methods.baselines.layer_shuffle import LayerShuffle
from trainables.methods.baselines.magnitude import Magnitude
from trainables.methods.baselines.obs import Obs
from trainables.methods.baselines.random import Random
from trainables.methods.baselines.scratch import Scratch
from trainables.methods.baselines.sfp import Sfp
from trainables.methods.baselines.slimming import Slimming
from trainables.methods.baselines.taylor import Taylor
from trainables.methods.baselines.thinet import Thinet
from trainables.methods.baselines.unpruned import Unpruned
from trainables.methods.edmd.method import Edmd
from trainables.methods.hgnp.method import Hgnp
from trainables.methods.koopman.method import Koopman
from trainables.methods.spectral.method import Spectral
from trainables.methods.spline.method import Spline
from trainables.methods.user_methods import OwnMethod
from trainables.task import Task

METHODS: dict[str, type[AnyMethod]] = {
    "spline": Spline,
    "hgnp": Hgnp,
    "edmd": Edmd,
    "spectral": Spectral,
    "koopman": Koopman,
    "magnitude": Magnitude,
    "gradient": Gradient,
    "layer_shuffle": LayerShuffle,
    "l1": L1,
    "random": Random,
    "taylor": Taylor,
    "slimming": Slimming,
    "scratch": Scratch,
    "obs": Obs,
    "thinet": Thinet,
    "sfp": Sfp,
}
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
    method = kind(settings.model_validate(own), task, seed, budget, rate)
    method.check()
    return method
