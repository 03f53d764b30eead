"""The pruning methods, in plain PyTorch."""

from search_spaces.domains import Values
from search_spaces.methods import SETTINGS
from trainables.methods.base import AnyMethod
from trainables.methods.edmd import Edmd
from trainables.methods.gradient import Gradient
from trainables.methods.hgnp import Hgnp
from trainables.methods.koopman import Koopman
from trainables.methods.l1 import L1
from trainables.methods.layer_shuffle import LayerShuffle
from trainables.methods.magnitude import Magnitude
from trainables.methods.random import Random
from trainables.methods.scratch import Scratch
from trainables.methods.slimming import Slimming
from trainables.methods.spectral import Spectral
from trainables.methods.spline import Spline
from trainables.methods.taylor import Taylor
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
}


def make_method(name: str, values: Values, task: Task, seed: int, budget: float | None) -> AnyMethod:
    """Raises a Verdict if the architecture alone rules these settings out."""
    method = METHODS[name](SETTINGS[name].model_validate(values), task, seed, budget)
    method.check()
    return method
