"""Letting an ONNX file take a table's columns of text as strings, which torch has no type for."""

from typing import Any

from onnx import ModelProto, TensorProto, helper

from trainables.checkpoint.signature import TEXT_INPUT
from trainables.data.sources.table.columns import EMPTY
from trainables.export.raw_inputs import EMPTY_CELL, RawTable

_DOMAIN, _VERSION = "ai.onnx.ml", 2


def take_strings(proto: ModelProto, steps: RawTable) -> None:
    """Its input of positions among each column's categories becomes one of the cells themselves."""
    graph, categories, positions = proto.graph, steps.categories, f"{TEXT_INPUT}.positions"
    for node in graph.node:
        node.input[:] = [positions if name == TEXT_INPUT else name for name in node.input]
    next(
        each for each in graph.input if each.name == TEXT_INPUT
    ).type.tensor_type.elem_type = TensorProto.STRING

    columns = [f"{TEXT_INPUT}.{number}" for number in range(len(categories))]
    nodes = [helper.make_node("Split", [TEXT_INPUT], columns, axis=1, num_outputs=len(columns))]
    for column, (name, values) in zip(columns, categories.items(), strict=True):
        seen = {cell: values.index(value) for cell, value in steps.spellings.get(name, {}).items()}
        known = _spellings(
            dict.fromkeys(sorted(EMPTY), EMPTY_CELL) | seen | {value: n for n, value in enumerate(values)}
        )
        table: dict[str, Any] = {
            "keys_strings": [*known],
            "values_int64s": [*known.values()],
            "default_int64": len(values),
        }
        nodes.append(
            helper.make_node("LabelEncoder", [column], [f"{column}.position"], domain=_DOMAIN, **table)
        )
    nodes.append(
        helper.make_node("Concat", [f"{column}.position" for column in columns], [positions], axis=1)
    )
    for node in reversed(nodes):
        graph.node.insert(0, node)
    proto.opset_import.append(helper.make_opsetid(_DOMAIN, _VERSION))


def _spellings(positions: dict[str, int]) -> dict[str, int]:
    """In the usual letter cases, and with the space that many files have beside a delimiter.

    ONNX cannot strip a text, and its way of ignoring case needs a locale, which many machines lack.
    """
    cases = (str.lower, str.upper, str.title, str.capitalize)
    bare = {case(text): position for text, position in positions.items() for case in cases} | positions
    return {form.format(text): n for form in (" {}", "{} ", " {} ", "{}") for text, n in bare.items()}
