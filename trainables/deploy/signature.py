"""The names and types of a model's inputs and outputs, for an export and for MLflow. It needs no torch."""

import inspect
from typing import Any

from search_spaces.facts import MASK, TensorType
from search_spaces.metrics import CLASSIFICATION
from trainables.nested import leaf_names, leaves

ONE_INPUT, OUTPUT = "input", "output"
FREE = -1


def input_names(model: Any, inputs: Any) -> Any:
    """Nested as the inputs are. Those of a tuple take the names of `forward`'s parameters."""
    if not isinstance(inputs, tuple):
        return leaf_names(inputs, "" if isinstance(inputs, dict) else ONE_INPUT)
    parameters = inspect.signature(model.forward).parameters.values()
    names = [
        each.name for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
    ]
    names += [f"{ONE_INPUT}_{number}" for number in range(len(names), len(inputs))]
    if len(inputs) == 1 and isinstance(inputs[0], dict):  # The keys say more than the one parameter does.
        names = [""]
    return tuple(map(leaf_names, inputs, names))


def output_name_for(task: str) -> str:
    """Of a model's one output. Several have their keys or positions behind it."""
    return "logits" if task == CLASSIFICATION else OUTPUT


def tensor_types(nested: Any, names: Any, free_length: bool = False) -> dict[str, TensorType]:
    """Of tensors or arrays."""
    free = [id(each) for each in with_tokens(nested)] if free_length else []
    return {
        name: TensorType(
            dtype=str(each.dtype).removeprefix("torch."),
            shape=(FREE, *each.shape[2:]) if id(each) in free else tuple(each.shape[1:]),
        )
        for name, each in zip(leaves(names), leaves(nested), strict=True)
    }


def with_tokens(inputs: Any) -> list[Any]:
    """Of inputs with a free length, those that have an entry for each token."""
    named = inputs[0] if isinstance(inputs, tuple) else inputs
    return [each for each in named.values() if each.shape[:2] == named[MASK].shape]
