"""Writing a traced model as a .pt2 file that runs on any device."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.export import ExportedProgram
from torch.fx import Node

from trainables.runtime.nested import map_leaves
from trainables.runtime.torch_internals import checks_metadata, named_arguments

aten = torch.ops.aten


def write_pt2(program: ExportedProgram, path: Path, about: str) -> None:
    _follow_the_inputs_device(program)
    program.example_inputs = map_leaves(torch.zeros_like, program.example_inputs)  # No sample is shipped.
    with path.open("wb") as file:
        torch.export.save(program, file, extra_files={"about.json": about} if about else None)


def _follow_the_inputs_device(program: ExportedProgram) -> None:
    """Send each tensor that the graph makes, moves or holds as a constant to the inputs' device.

    torch.export writes the CPU, where it traced, into the graph. With that gone, `.to(device)` moves the
    whole file, though it only moves parameters and buffers.
    """
    graph, signature = program.graph, program.graph_signature
    placeholders = {node.name: node for node in graph.find_nodes(op="placeholder")}
    given, first_call = placeholders[str(signature.user_inputs[0])], [*placeholders.values()][-1].next

    def call(operator: Any, *arguments: Any, like: Tensor, **named: Any) -> Node:
        (node := graph.call_function(operator, arguments, named)).meta["val"] = like
        return node

    def on_the_inputs_device(like: Tensor) -> Node:
        return call(aten.new_empty.default, given, [0], like=like.new_empty(0), dtype=like.dtype)

    calls = [node for node in graph.nodes if node.op == "call_function"]
    for constant in map(placeholders.__getitem__, signature.inputs_to_lifted_tensor_constants):
        with graph.inserting_before(first_call):
            value, users = constant.meta["val"], [*constant.users]
            moved = call(aten.type_as.default, constant, on_the_inputs_device(value), like=value)
        for user in users:
            user.replace_input_with(constant, moved)
    for node in calls:
        value, arguments = node.meta.get("val"), [*node.args, *node.kwargs.values()]
        if checks_metadata(node.target):
            graph.erase_node(node)
        elif isinstance(value, Tensor) and any(isinstance(each, torch.device) for each in arguments):
            with graph.inserting_before(node):
                if getattr(node.target, "overloadpacket", None) is not aten.to:
                    made = call(node.target, *node.args, like=value, **_without_device_if_implied(node))
                elif named_arguments(node.target, node.args, node.kwargs)["copy"]:
                    source = node.all_input_nodes[0]
                    made = call(aten.clone.default, source, like=source.meta["val"])
                else:
                    made = node.all_input_nodes[0]
                # The node keeps its name, which the signature has if it is an output.
                node.target, node.kwargs = aten.type_as.default, {}
                node.args = made, on_the_inputs_device(value)
    program.graph_module.recompile()


def _without_device_if_implied(node: Node) -> dict[str, object]:
    """The node's keyword arguments, without `device` where its tensor implies one, as in `zeros_like`."""
    has_tensor = any(isinstance(each.meta.get("val"), Tensor) for each in node.all_input_nodes)
    return {name: value for name, value in node.kwargs.items() if name != "device" or not has_tensor}
