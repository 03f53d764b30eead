"""Ways of making an ONNX file's layers 8-bit, with onnxruntime's quantiser."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import onnx
from onnxruntime.quantization import CalibrationDataReader, QuantType, quantize_dynamic, quantize_static

from search_spaces.errors import counted
from trainables.export.running import Feed
from trainables.export.writing import hushed

PRODUCTS = ("Gemm", "MatMul")

# Between convolutions these run in 8 bits too. Otherwise each layer would convert its output, and back.
_BETWEEN_CONVOLUTIONS = ("Add", "Relu", "Clip", "MaxPool", "AveragePool", "Concat")
_WITHOUT_CALIBRATION = ["MatMul", "Gather", "LSTM"]  # The quantiser first turns each Gemm into a MatMul.


@dataclass(frozen=True)
class Layers:
    """The nodes to quantise, each with its operator.

    They are the layers with weights, and what lies between convolutions. So the steps that prepare raw inputs
    stay exact, and so do attention's own products.
    """

    nodes: dict[str, str]
    mostly_convolutions: bool

    @classmethod
    def of(cls, path: Path) -> "Layers":
        graph = onnx.load(path).graph
        sizes = {
            each.name: math.prod(each.dims)
            for each in graph.initializer
            if each.data_type == onnx.TensorProto.FLOAT and len(each.dims) > 1
        }
        nodes, from_convolutions = {}, set[str]()
        for node in graph.node:
            kind, weighted = node.op_type, len(node.input) > 1 and node.input[1] in sizes
            follows = kind in _BETWEEN_CONVOLUTIONS and from_convolutions.issuperset(
                node.input[: 1 if kind == "Clip" else None]
            )
            if (kind == "Conv" and weighted) or follows:
                nodes[node.name] = kind
                from_convolutions.update(node.output)
            elif (kind in PRODUCTS and weighted) or (kind == "Gather" and node.input[0] in sizes):
                nodes[node.name] = kind
        convolved = sum(sizes.get(node.input[1], 0) for node in graph.node if node.op_type == "Conv")
        return cls(nodes, 2 * convolved > sum(sizes.values()))


@dataclass(frozen=True)
class Quantisation:
    """One way to quantise. Weights always get a scale for each unit."""

    # Whether the activations' ranges are fixed from training data, or found anew in each call.
    calibrated: bool
    # Signed weights are the fastest. They get 7 bits, since with 8 a CPU without VNNI overflows in its sums.
    signed: bool
    spared: tuple[str, ...] = ()  # The nodes that stay float.

    def __str__(self) -> str:
        weights = "7-bit signed" if self.signed else "8-bit unsigned"
        ranges = "calibrated on training data" if self.calibrated else "scaled anew in each call"
        spared = f", but for {counted(len(self.spared), 'sensitive layer')}" if self.spared else ""
        return f"{weights} weights and 8-bit activations {ranges}{spared}"

    def apply(self, source: Path, out: Path, layers: Layers, calibration: Iterable[Feed]) -> None:
        settings = {
            "per_channel": True,
            "reduce_range": self.signed,
            "weight_type": QuantType.QInt8 if self.signed else QuantType.QUInt8,
            "nodes_to_exclude": [*self.spared, *(f"{name}_MatMul" for name in self.spared)],
        }
        with hushed():
            if not self.calibrated:
                quantize_dynamic(source, out, _WITHOUT_CALIBRATION, **settings)
                return
            quantize_static(
                source,
                out,
                _Reader(calibration),
                op_types_to_quantize=sorted(set(layers.nodes.values())),
                nodes_to_quantize=[*layers.nodes],
                activation_type=QuantType.QUInt8,
                # What reads a product takes floats anyway, and a model's last outputs stay unrounded.
                extra_options={"OpTypesToExcludeOutputQuantization": [*PRODUCTS]},
                **settings,
            )


class _Reader(CalibrationDataReader):
    def __init__(self, feeds: Iterable[Feed]) -> None:
        self._feeds = iter(feeds)

    def get_next(self) -> Feed | None:
        return next(self._feeds, None)
