"""Choosing how to quantise an ONNX file, by its outputs on validation data."""

import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from search_spaces.errors import WorkError
from trainables.data.dataset import Dataset, Split
from trainables.export.int8.quantising import PRODUCTS, Layers, Quantisation
from trainables.export.raw_inputs import RawInputs
from trainables.export.running import Feed, OnnxRunner
from trainables.runtime.seeds import seeded_everywhere, seeded_generator

_CLOSE_ENOUGH = 0.05  # The error that ends the search, as a share of the outputs' spread over samples.
_SAMPLES = 256  # So many training samples calibrate, and so many validation samples choose.
_BATCH = 16
_BATCHES_FOR_A_LAYER = 2
_LARGEST_LEVEL = 63  # The largest 7-bit signed weight.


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
            problem = f"{type(fault).__name__}: {(str(fault).strip().splitlines() or [''])[0][:300]}"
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
    """For the worst output, the root mean square of its change over that of its spread around its mean."""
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
