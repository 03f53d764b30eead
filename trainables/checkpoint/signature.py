"""The names and types of a model's inputs and outputs, for an export and for MLflow. It needs no torch."""

import inspect
from typing import Any

from search_spaces.records.facts import IN_FLOAT64, MASK, StudyFacts, TensorType, number_columns
from search_spaces.sections.metrics import CLASSIFICATION, LANGUAGE
from trainables.runtime.nested import leaf_names, leaves

ONE_INPUT, TEXT_INPUT, OUTPUT = "input", "text", "output"
FREE = -1


def input_names(model: Any, inputs: Any) -> Any:
    """The inputs' names, nested alike. A tuple's entries are named after `forward`'s parameters."""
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
    """The name of a model's single output. Several outputs add their keys or positions to it."""
    return "logits" if task in (CLASSIFICATION, LANGUAGE) else OUTPUT


def tensor_types(nested: Any, names: Any, free_length: bool = False) -> dict[str, TensorType]:
    """The number type and one sample's shape of each tensor or array, by name."""
    free = [id(each) for each in with_tokens(nested)] if free_length else []
    return {
        name: TensorType(
            dtype=str(each.dtype).removeprefix("torch."),
            shape=(FREE, *each.shape[2:]) if id(each) in free else tuple(each.shape[1:]),
        )
        for name, each in zip(leaves(names), leaves(nested), strict=True)
    }


def held_types(facts: StudyFacts, own: dict[str, TensorType]) -> dict[str, TensorType]:
    """The inputs' types for a model that takes data as the user holds it. `own` are the bare model's."""
    reading = facts.reading
    if "image" in reading:
        side = FREE if cuts_photos(reading) else own[ONE_INPUT].shape[-1]
        return {ONE_INPUT: TensorType(dtype="uint8", shape=(side, side, 3))}
    if "columns" in reading:
        dtype = "float64" if IN_FLOAT64 in facts.normalization else "float32"
        numbers = TensorType(dtype=dtype, shape=(len(number_columns(reading)),))
        texts = TensorType(dtype="object", shape=(len(reading.get("one_hot", ())),))
        return {name: each for name, each in ((ONE_INPUT, numbers), (TEXT_INPUT, texts)) if each.shape[0]}
    if facts.held is None or facts.free_length:
        return own
    names = own if len(own) == len(facts.held.types) else leaves(leaf_names(facts.held.types, ONE_INPUT))
    return dict(zip(names, facts.held.types, strict=True))


def cuts_photos(reading: dict[str, Any]) -> bool:
    """Whether an export can cut photos itself. It cannot hold a model's own image processor."""
    return "the central square" in reading["image"]


def with_tokens(inputs: Any) -> list[Any]:
    """The tensors that have an entry for each token, among inputs of a free length."""
    named = inputs[0] if isinstance(inputs, tuple) else inputs
    if not isinstance(named, dict):  # A language model's windows have no padding.
        return [named]
    return [each for each in named.values() if each.shape[:2] == named[MASK].shape]
