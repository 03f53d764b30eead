"""How far rounding moves an ONNX file's outputs, and which of its layers cannot bear it."""

from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper

from trainables.export.int8.quantising import PRODUCTS, Layers
from trainables.export.running import Feed, OnnxRunner

_LARGEST_LEVEL = 63  # Of 7-bit signed weights.


def outputs_on(runner: OnnxRunner, feeds: list[Feed]) -> list[np.ndarray]:
    """Each of the model's outputs, as a row for each sample. One whose shape varies is a single column."""
    joined = []
    for parts in zip(*(runner.session.run(None, feed) for feed in feeds), strict=True):
        width = parts[0][0].size if len({each.shape[1:] for each in parts}) == 1 else 1
        joined.append(np.concatenate([each.reshape(-1, width) for each in parts], dtype=np.float64))
    return joined


def relative_error(found: list[np.ndarray], wanted: list[np.ndarray]) -> float:
    """The root mean square of the change, over that of the outputs around their mean. The worst output's."""
    norm = np.linalg.norm
    errors = [
        norm(own - exact) / (norm(exact - exact.mean(axis=0)) or norm(exact) or 1)
        for own, exact in zip(found, wanted, strict=True)
    ]
    return float(np.max(errors))


def sensitive_products(path: Path, layers: Layers, feeds: list[Feed], limit: float) -> tuple[str, ...]:
    """The linear layers whose rounded weights alone move the outputs by more than `limit`.

    A least-squares fit often gives such a layer: its large weights cancel one another.
    """
    proto = onnx.load(path)
    products = [node for node in proto.graph.node if layers.nodes.get(node.name) in PRODUCTS]
    read = {node.input[1] for node in products}
    weights = {each.name: each for each in proto.graph.initializer if each.name in read}
    # A weight that is an input too can be replaced in a call, so one session serves for all.
    proto.graph.input.extend(
        helper.make_tensor_value_info(name, each.data_type, each.dims) for name, each in weights.items()
    )
    onnx.save(proto, opened := path.with_name("open-weights.onnx"))
    runner = OnnxRunner(opened)
    wanted, sensitive = outputs_on(runner, feeds), []
    for node in products:
        units_first = any(each.name == "transB" and each.i for each in node.attribute)
        rounded = {node.input[1]: _rounded(numpy_helper.to_array(weights[node.input[1]]), units_first)}
        if relative_error(outputs_on(runner, [feed | rounded for feed in feeds]), wanted) > limit:
            sensitive.append(node.name)
    return tuple(sensitive)


def _rounded(weights: np.ndarray, units_first: bool) -> np.ndarray:
    largest = np.abs(weights).max(axis=-1 if units_first else -2, keepdims=True)
    step = np.where(largest > 0, largest / _LARGEST_LEVEL, 1)
    return (weights / step).round() * step
