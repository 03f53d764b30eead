"""The hooks that a study's model carries. A file holds none, but it does hold the scale of the targets."""

from typing import Any

from torch import nn

from trainables.models.adapting.adoption import InTargetUnits, release
from trainables.runtime.torch_internals import forward_hooks, remove_forward_hook

Scale = tuple[list[float], list[float]]  # The targets' means and standard deviations.


class PredictionsInTargetUnits(InTargetUnits):
    """Also for a model that returns more than its predictions. Saved models hold this hook's name."""

    def __call__(self, layer: nn.Module, inputs: Any, output: Any) -> Any:
        if isinstance(output, tuple | list):
            names, parts = [*getattr(output, "_fields", ())], [*output]
            place = names.index("logits") if "logits" in names else 0
            parts[place] = self(layer, inputs, output[place])
            return getattr(output, "_make", type(output))(parts)
        if isinstance(output, dict):
            output["logits"] = self(layer, inputs, output["logits"])
            return output
        return super().__call__(layer, inputs, output)


def remove_study_hooks(model: nn.Module) -> Scale | None:
    """Let the model return what its class does. Returns the scale of its outputs, if it had one."""
    release(model)
    scales = [hook for hook in forward_hooks(model) if isinstance(hook, InTargetUnits)]
    for hook in scales:
        remove_forward_hook(model, hook)
    return (scales[0].mean, scales[0].std) if scales else None
