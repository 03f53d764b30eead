"""Choosing how to quantise an ONNX file, by its outputs on validation data."""

import math
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from search_spaces.errors import WorkError
from trainables.data.dataset import Dataset, Split
from trainables.export.int8.quantising import Layers, Quantisation
from trainables.export.int8.sensitivity import outputs_on, relative_error, sensitive_products
from trainables.export.raw_inputs import RawInputs
from trainables.export.running import Feed, OnnxRunner
from trainables.runtime.seeds import seeded_everywhere, seeded_generator

_CLOSE_ENOUGH = 0.05  # Of the outputs' spread over samples.
_SAMPLES = 256  # To calibrate on, and as many to choose by.
_BATCH = 16
_BATCHES_FOR_A_LAYER = 2


@dataclass(frozen=True)
class Int8Choice:
    """The recipe that was taken, and how far each one that was tried moved the outputs."""

    recipe: Quantisation
    errors: dict[Quantisation, float]
    calibration_samples: int
    validation_samples: int


def write_int8(
    source: Path, out: Path, data: Dataset, raw: RawInputs | None, say: Callable[[str], None]
) -> Int8Choice:
    """By the first recipe that comes close enough to the float file's outputs, or else by the closest.

    Scores on so few samples would mostly tell noise apart. The folder of `source` gets temporary files.
    """
    exact, layers, tried = OnnxRunner(source, raw), Layers.of(source), source.with_name("tried.onnx")
    calibration, validation = (_feeds(split, exact, raw) for split in (data.train, data.val))
    wanted = outputs_on(exact, validation)

    errors: dict[Quantisation, float] = {}
    problem = "it has no layer that onnxruntime can quantise"
    for recipe in _recipes(source, layers, validation):
        say(f"Trying {recipe}.")
        try:
            recipe.apply(source, tried, layers, calibration)
            error = relative_error(outputs_on(OnnxRunner(tried), validation), wanted)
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
    return Int8Choice(
        min(errors, key=errors.__getitem__),
        errors,
        *(min(_SAMPLES, len(each)) for each in (data.train, data.val)),
    )


def _recipes(source: Path, layers: Layers, validation: list[Feed]) -> Iterator[Quantisation]:
    """The fastest first. Without calibration, onnxruntime has no quick 8-bit convolution."""
    if not layers.nodes:
        return
    ways = [True] if layers.mostly_convolutions else [True, False]
    yield from (Quantisation(calibrated, signed=True) for calibrated in ways)
    spared = sensitive_products(source, layers, validation[:_BATCHES_FOR_A_LAYER], _CLOSE_ENOUGH / 2)
    if len(spared) == len(layers.nodes):
        spared = ()
    for signed in [True, False] if spared else [False]:
        yield from (Quantisation(calibrated, signed, spared) for calibrated in ways)


def _feeds(split: Split, runner: OnnxRunner, raw: RawInputs | None) -> list[Feed]:
    sample = split.sample(_SAMPLES, seeded_generator(0, "int8"))
    with seeded_everywhere(0, "int8"):  # A factory's transforms may be random.
        batches = [inputs for inputs, _ in sample.batches(sample.fitting(_BATCH))]
    return [runner.feed(raw.held(inputs) if raw else inputs) for inputs in batches]
