"""Making an ONNX file 8-bit with onnxruntime's quantiser, in the way that changes its outputs least."""

import math
import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnxruntime.quantization import CalibrationDataReader, QuantType, quantize_dynamic, quantize_static

from search_spaces.errors import WorkError, counted, first_line
from trainables.data.dataset import Dataset, Split
from trainables.export.raw.steps import RawInputs
from trainables.export.running import Feed, OnnxRunner
from trainables.export.writing import hushed
from trainables.runtime.seeds import seeded_everywhere, seeded_generator

PRODUCTS = ("Gemm", "MatMul")

# Between convolutions these run in 8 bits too. Otherwise each layer would convert its output, and back.
_BETWEEN_CONVOLUTIONS = ("Add", "Relu", "Clip", "MaxPool", "AveragePool", "Concat")
_WITHOUT_CALIBRATION = ["MatMul", "Gather", "LSTM"]  # The quantiser first turns each Gemm into a MatMul.
_CLOSE_ENOUGH = 0.05  # The error that ends the search, as a share of the outputs' spread over samples.
_SAMPLES = 256  # So many training samples calibrate, and so many validation samples choose.
_BATCH = 16
_BATCHES_FOR_A_LAYER = 2
_LARGEST_LEVEL = 63  # The largest 7-bit signed weight.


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


def write_int8(
    source: Path, out: Path, data: Dataset, raw: RawInputs | None, say: Callable[[str], None]
) -> dict[str, Any]:
    """Quantise `source` into `out`, and describe how. The folder of `source` gets temporary files.

    It takes the first recipe that comes close enough to the float file's outputs, or else the closest.
    Outputs decide, since scores on so few samples would mostly differ by noise.
    """
    exact, layers, tried = OnnxRunner(source, raw), Layers.of(source), source.with_name("tried.onnx")
    calibration, validation = (_feeds(split, exact, raw) for split in (data.train, data.val))
    wanted = _outputs_on(exact, validation)

    errors: dict[Quantisation, float] = {}
    problem = "it has no layer that onnxruntime can quantise"
    for recipe in _recipes(source, layers, validation):
        say(f"Trying {recipe}.")
        try:
            recipe.apply(source, tried, layers, calibration)
            error = _relative_error(_outputs_on(OnnxRunner(tried), validation), wanted)
        except OSError:
            raise
        except Exception as fault:  # The quantiser and the runtime raise all kinds. Another recipe may work.
            problem = f"{type(fault).__name__}: {first_line(fault)[:300]}"
            continue
        if not math.isfinite(error):
            problem = "its outputs reach NaN or infinity in 8 bits"
            continue
        if error < min(errors.values(), default=math.inf):
            shutil.move(tried, out)
        errors[recipe] = error
        if error <= _CLOSE_ENOUGH:
            break
    if not errors:
        raise WorkError(f"this model cannot be quantised ({problem}), so nothing was written. Drop --int8.")
    best = min(errors, key=errors.__getitem__)
    return {
        "recipe": str(best),
        "calibration_samples": min(_SAMPLES, len(data.train)) if best.calibrated else 0,
        "validation_samples": min(_SAMPLES, len(data.val)),
        "output_error": errors[best],
        "tried": {str(recipe): error for recipe, error in errors.items()},
    }


def _recipes(source: Path, layers: Layers, validation: list[Feed]) -> Iterator[Quantisation]:
    """The recipes to try, fastest first. onnxruntime has no quick 8-bit convolution without calibration."""
    if not layers.nodes:
        return
    ways = [True] if layers.mostly_convolutions else [True, False]
    yield from (Quantisation(calibrated, signed=True) for calibrated in ways)
    spared = _sensitive_products(source, layers, validation[:_BATCHES_FOR_A_LAYER])
    if len(spared) == len(layers.nodes):
        spared = ()
    for signed in [True, False] if spared else [False]:
        yield from (Quantisation(calibrated, signed, spared) for calibrated in ways)


def _feeds(split: Split, runner: OnnxRunner, raw: RawInputs | None) -> list[Feed]:
    sample = split.sample(_SAMPLES, seeded_generator(0, "int8"))
    with seeded_everywhere(0, "int8"):  # A factory's transforms may be random.
        batches = [inputs for inputs, _ in sample.batches(sample.fitting(_BATCH))]
    return [runner.feed(raw.held(inputs) if raw else inputs) for inputs in batches]


def _outputs_on(runner: OnnxRunner, feeds: list[Feed]) -> list[np.ndarray]:
    """Each of the model's outputs, as a row for each sample. One whose shape varies is a single column."""
    joined = []
    for parts in zip(*(runner.session.run(None, feed) for feed in feeds), strict=True):
        width = parts[0][0].size if len({each.shape[1:] for each in parts}) == 1 else 1
        joined.append(np.concatenate([each.reshape(-1, width) for each in parts], dtype=np.float64))
    return joined


def _relative_error(found: list[np.ndarray], wanted: list[np.ndarray]) -> float:
    """The worst output's error: the root mean square of its change, over that of its spread."""
    norm = np.linalg.norm
    errors = [
        norm(own - exact) / (norm(exact - exact.mean(axis=0)) or norm(exact) or 1)
        for own, exact in zip(found, wanted, strict=True)
    ]
    return float(np.max(errors))


def _sensitive_products(path: Path, layers: Layers, feeds: list[Feed]) -> tuple[str, ...]:
    """The linear layers whose rounded weights alone move the outputs by more than half of what is allowed.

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
    wanted, sensitive = _outputs_on(runner, feeds), []
    for node in products:
        units_first = any(each.name == "transB" and each.i for each in node.attribute)
        rounded = {node.input[1]: _rounded(numpy_helper.to_array(weights[node.input[1]]), units_first)}
        found = _outputs_on(runner, [feed | rounded for feed in feeds])
        if _relative_error(found, wanted) > _CLOSE_ENOUGH / 2:
            sensitive.append(node.name)
    return tuple(sensitive)


def _rounded(weights: np.ndarray, units_first: bool) -> np.ndarray:
    largest = np.abs(weights).max(axis=-1 if units_first else -2, keepdims=True)
    step = np.where(largest > 0, largest / _LARGEST_LEVEL, 1)
    return (weights / step).round() * step
