"""Writing a traced model as an ONNX file, which takes a table's columns of text as strings."""

from pathlib import Path
from typing import Any

import torch
from onnx import ModelProto, TensorProto, helper
from torch.export import ExportedProgram

from trainables.checkpoint.signature import TEXT_INPUT
from trainables.data.sources.table.reading.cells import EMPTY
from trainables.export.raw.steps import RawInputs
from trainables.export.raw.table import EMPTY_CELL, RawTable

_DOMAIN, _VERSION = "ai.onnx.ml", 2


def write_onnx(
    program: ExportedProgram,
    path: Path,
    about: str,
    inputs: list[str],
    outputs: list[str],
    raw: RawInputs | None,
) -> None:
    """Write the program with those names for its inputs and outputs. `raw` are the steps that it includes."""
    converted = torch.onnx.export(program, input_names=inputs, output_names=outputs, verbose=False)
    proto = converted.model_proto  # type: ignore[union-attr]
    proto.doc_string, graph = about, proto.graph
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
        del part.metadata_props[:]
    del graph.value_info[:]
    for end in graph.output:
        end.type.tensor_type.shape.dim[0].dim_param = "batch"
    axes = ("batch", *((raw and raw.free_axes) or ["length"]))
    for end in graph.input:
        for size, name in zip(end.type.tensor_type.shape.dim, axes, strict=False):
            if size.dim_param or name == "batch":
                size.dim_param = name
    if isinstance(raw, RawTable) and raw.categories:
        _take_strings(proto, raw)
    path.write_bytes(proto.SerializeToString())


def _take_strings(proto: ModelProto, steps: RawTable) -> None:
    """Make the graph take the text cells themselves, in place of their positions among the categories."""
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
    """Add each text in the usual letter cases, and with the space that may stand beside a delimiter.

    ONNX cannot strip a text, and its way of ignoring case needs a locale, which many machines lack.
    """
    cases = (str.lower, str.upper, str.title, str.capitalize)
    bare = {case(text): position for text, position in positions.items() for case in cases} | positions
    return {form.format(text): n for form in (" {}", "{} ", " {} ", "{}") for text, n in bare.items()}
