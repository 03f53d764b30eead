"""The checks that any model must pass, whether a study builds it or `prune` is handed it."""

import torch
from torch import nn

from search_spaces.errors import InputError, first_line
from search_spaces.sections.conditions import SizeMeasure
from trainables.data.dataset import Dataset
from trainables.layers.counting import MacCounter
from trainables.layers.finding import masked_layers
from trainables.layers.kinds.base import own_tensors
from trainables.layers.kinds.registry import is_known
from trainables.layers.number_types import widened
from trainables.models.adapting.adoption import outputs_of
from trainables.objectives.base import TaskObjective
from trainables.runtime.batches import Inputs, first_samples
from trainables.runtime.nested import leaves
from trainables.runtime.seeds import seeded


def require_finite(model: nn.Module, key: str) -> None:
    """Refuse NaN or infinity in a known layer. Elsewhere an infinity may be meant, as in a mask."""
    for path, layer in model.named_modules():
        for name, tensor in own_tensors(layer, path) if is_known(layer) else ():
            if not nn.parameter.is_lazy(tensor) and not tensor.isfinite().all():
                raise InputError(f"{key}: {name} holds NaN or infinity. Use other weights.")


def require_prunable(model: nn.Module, example: Inputs) -> None:
    if not masked_layers(model):
        raise InputError("model: it needs a linear, convolutional or recurrent layer to prune.")
    if not all(output.isfinite().all() for output in leaves(outputs_of(model, example))):
        suspects = [name for name, each in model.named_parameters() if not each.isfinite().all()]
        cause = f", and so does {suspects[0]}" if suspects else ""
        raise InputError(
            f"model: on the first training samples its outputs hold NaN or infinity{cause}. Check its "
            "weights and the data's scale."
        )


def require_countable(counted: MacCounter, size: SizeMeasure) -> list[str]:
    """Refuse a model whose size cannot be counted. Returns a note if only its reported MACs fall short."""
    operators = ", ".join(sorted(counted.uncounted))
    if "quantized" in operators:
        raise InputError(
            f"model: it is quantised ({operators}), so its size cannot be counted. Prune the float model, "
            "and quantise the result."
        )
    if size == "macs" and (operators or not counted.macs):
        cause = f"nobody can tell what {operators} multiplies" if operators else "no layer of it multiplies"
        raise InputError(f"size: the model's MACs cannot be counted: {cause}. Use `size: params`.")
    return [f"The MACs that are reported leave out {operators}, which cannot be counted."] * bool(operators)


@torch.no_grad()
def require_training_on_one(model: nn.Module, data: Dataset, objective: TaskObjective, key: str) -> None:
    """Refuse a model that cannot train on a batch of one, as with BatchNorm or a bare `squeeze()`."""
    inputs, targets = first_samples(data.example_batch(), 1)
    widened(model).train()
    try:
        with seeded(0, "a batch of one"):
            objective.loss(objective.call(model, inputs, targets), targets)
    except (IndexError, RuntimeError, ValueError) as error:
        reason = "BatchNorm needs more" if "more than 1 value" in str(error) else first_line(error)
        raise InputError(
            f"{key}.batch_size: this model cannot train on one sample at a time ({reason}). Use 2 or more."
        ) from None
