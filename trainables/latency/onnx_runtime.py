"""onnxruntime on the CPU. A model is timed as the very file that `prunetune export` would write."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import nn

from search_spaces.errors import WorkError
from trainables.export.running import OnnxRunner, open_session
from trainables.export.writing import write_checked
from trainables.latency.operations import Attention, Linear, Operation
from trainables.latency.runtimes import FILLING, CannotRun, Loaded, Runtime
from trainables.latency.stopwatch import Timeable
from trainables.runtime.batches import Inputs, moved_to

_OPSET = helper.make_opsetid("", 18)


class OnnxRuntime(Runtime):
    """Times ONNX files. `probes` are the inputs on which each model is exported, and its file checked."""

    def __init__(self, probes: Inputs, free_length: bool) -> None:
        self._probes, self._free_length = moved_to(probes, "cpu"), free_length

    def load(self, model: nn.Module) -> Loaded:
        model.eval()
        with tempfile.TemporaryDirectory(prefix="prunetune-") as folder:
            file = Path(folder, "model.onnx")
            try:
                write_checked(model.float().cpu(), self._probes, file, ".onnx", free_length=self._free_length)
            except WorkError as error:
                raise CannotRun(str(error)) from error
            return OnnxRunner(file, threads=torch.get_num_threads()).prepared

    def prepare(self, operation: Operation) -> Timeable:
        nodes, weights = _graph(operation)
        x = helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, operation.inputs)
        y = helper.make_tensor_value_info("y", onnx.TensorProto.FLOAT, None)
        stored = [numpy_helper.from_array(_filled(shape), name) for name, shape in weights.items()]
        graph = helper.make_graph(nodes, "operation", [x], [y], stored)
        model = helper.make_model_gen_version(graph, opset_imports=[_OPSET])
        session = open_session(model.SerializeToString(), torch.get_num_threads())
        return partial(session.run, None, {"x": _filled(operation.inputs)})


def _graph(operation: Operation) -> tuple[list[onnx.NodeProto], dict[str, tuple[int, ...]]]:
    """The nodes from x to y, and the shapes of their weights."""
    if isinstance(operation, Attention):
        return [
            helper.make_node("Transpose", ["x"], ["keys"], perm=[0, 1, 3, 2]),
            helper.make_node("MatMul", ["x", "keys"], ["scores"]),
            helper.make_node("Softmax", ["scores"], ["shares"]),
            helper.make_node("MatMul", ["shares", "x"], ["y"]),
        ], {}
    if isinstance(operation, Linear):
        return [helper.make_node("MatMul", ["x", "weight"], ["y"])], {"weight": operation.weight[::-1]}
    node = helper.make_node(
        "ConvTranspose" if operation.transposed else "Conv",
        ["x", "weight", "bias"],
        ["y"],
        strides=operation.stride,
        pads=operation.padding * 2,
        dilations=operation.dilation,
        group=operation.groups,
    )
    return [node], {"weight": operation.weight, "bias": (operation.units,)}


def _filled(shape: tuple[int, ...]) -> np.ndarray:
    return np.full(shape, FILLING, np.float32)
