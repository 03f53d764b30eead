"""Storing a masked model's file without its zeros. Once loaded, it is the same model as before.

An ONNX file holds the non-zero values, and one bit for each weight that says where those go. A few standard
operators unpack them. Their inputs are constant, so onnxruntime runs them once, as it loads the file. ONNX's
own sparse tensors take 8 bytes for each value's place, which gains nothing until two thirds are zero.
"""

import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import NodeProto, TensorProto, helper, numpy_helper

from search_spaces.folders import replacing
from trainables.export.raw.steps import RawInputs
from trainables.export.running import opened
from trainables.export.writing import hushed
from trainables.runtime.batches import Inputs, are_close

_FEWEST_WEIGHTS = 256  # A smaller tensor is not worth the nodes that unpack it.


def compact(path: Path, suffix: str, inputs: Inputs, raw: RawInputs | None = None) -> None:
    """Replace the file by a compact one, if that is smaller and gives the same outputs on `inputs`."""
    with replacing(path) as partial:
        if suffix == ".onnx":
            _write_packed(path, partial)
        else:
            _write_deflated(path, partial)
        with hushed():
            found, wanted = (opened(each, suffix, raw)(inputs) for each in (partial, path))
        if partial.stat().st_size >= path.stat().st_size or not are_close(found, wanted):
            shutil.copyfile(path, partial)


def _write_deflated(path: Path, out: Path) -> None:
    """Compress a .pt2 file. It is a zip archive, which torch writes plain but also reads compressed."""
    with zipfile.ZipFile(path) as plain, zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as deflated:
        for name in plain.namelist():
            deflated.writestr(name, plain.read(name))


def _write_packed(path: Path, out: Path) -> None:
    proto = onnx.load(path, format="protobuf")
    graph, steps = proto.graph, []
    for number, tensor in enumerate([*graph.initializer]):
        if (weights := numpy_helper.to_array(tensor)).size < _FEWEST_WEIGHTS:
            continue
        nodes, parts = _packed(weights, tensor.name, f"packed{number}")
        if (
            sum(each.ByteSize() for each in nodes) + sum(each.ByteSize() for each in parts)
            < tensor.ByteSize()
        ):
            tensor.CopyFrom(parts[0])
            graph.initializer.extend(parts[1:])
            steps += nodes
    for node in reversed(steps):
        graph.node.insert(0, node)
    out.write_bytes(proto.SerializeToString())


def _packed(weights: np.ndarray, name: str, prefix: str) -> tuple[list[NodeProto], list[TensorProto]]:
    """The nodes that give `name` its weights, and the constants that they read."""
    kept = weights.ravel() != 0
    constants = {
        "values": np.concatenate([np.zeros(1, weights.dtype), weights.ravel()[kept]]),
        "bytes": np.packbits(kept)[:, None],
        "powers": (128 >> np.arange(8)).astype(np.uint8),
        "flat": np.array([-1]),
        "start": np.array([0]),
        "end": np.array([weights.size]),
        "axis": np.array(0),
        "shape": np.array(weights.shape),
    }

    def node(operator: str, inputs: str, output: str = "", **attributes: Any) -> NodeProto:
        read = [f"{prefix}.{each}" for each in inputs.split()]
        return helper.make_node(operator, read, [f"{prefix}.{output}" if output else name], **attributes)

    nodes = [
        node("BitwiseAnd", "bytes powers", "bits"),
        node("Sign", "bits", "ones"),
        node("Reshape", "ones flat", "padded"),
        node("Slice", "padded start end", "cut"),
        node("Cast", "cut", "kept", to=TensorProto.INT32),
        node("CumSum", "kept axis", "count"),
        node("Mul", "count kept", "places"),  # A kept weight's place among the values, and 0 for a zero.
        node("Gather", "values places", "row"),
        node("Reshape", "row shape"),
    ]
    return nodes, [numpy_helper.from_array(value, f"{prefix}.{key}") for key, value in constants.items()]
