"""What an export's description says of its inputs: their types, and in words what the caller must do."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from orchestrator.ledger.snapshot import Snapshot
from prunetune.export.shipping import FOLDERS_DESCRIPTION, FOR_OWN_CODE
from search_spaces.errors import first_few
from search_spaces.records.facts import (
    IN_FLOAT64,
    REVERSED_CHANNELS,
    WINDOWS,
    HeldInputs,
    StudyFacts,
    TensorType,
    number_columns,
)
from search_spaces.sections.data import DataSpec
from search_spaces.sections.model import FactorySpec, HubSpec, ModelSpec, ZooSpec
from trainables.checkpoint.model_header import Header
from trainables.checkpoint.signature import ONE_INPUT, TEXT_INPUT, tensor_types
from trainables.data.sources.table.spelling import READ_AS_EMPTY
from trainables.export.raw.photos import RawPhotos
from trainables.export.raw.steps import RawInputs, is_unscaled
from trainables.export.raw.table import EMPTY_CELL, RawTable
from trainables.runtime.batches import Inputs

_SHOWN = 8
_MOST_PRINTED = 32  # With more means than this, the instructions point to the description.
_FACTORY = (
    "Give it samples as your data factory yields them: the factory's own transforms are not in the file."
)
# A study that recorded no steps of decoding took only this one.
_HIGH_BYTES = (
    "If it has 16 bits (its mode starts with I;16), keep the high ones: "
    "`image = Image.fromarray((numpy.asarray(image) >> 8).astype('uint8'))`."
)


def describe_inputs(
    snapshot: Snapshot, path: Path, inputs: Inputs, names: Any, held: HeldInputs | None, raw: RawInputs | None
) -> dict[str, Any]:
    """Describe the file's inputs. `inputs` and `names` are the model's, and `raw` the steps before it."""
    facts, takes_strings = snapshot.facts, path.suffix.lower() == ".onnx"
    plain = facts.reading | {"formula": "(x - mean) / std"} | facts.normalization
    if raw:
        inputs, names = raw.held(inputs), raw.names
    types = described(tensor_types(inputs, names, facts.free_length))

    if "text" in facts.reading:
        preprocessing = facts.reading | {"tokenizer": f"{path.name}.tokenizer"}
        words = [f"Tokenize the texts first, with the tokenizer in {preprocessing['tokenizer']}."]
    elif raw is None:
        preprocessing, words = plain, _for_a_plain_file(facts, path)
    elif isinstance(raw, RawTable):
        preprocessing = {"numbers": raw.numbers, "texts": raw.categories, "built_in": plain}
        words = _for_a_raw_table(raw, takes_strings, f"{path.name}.json")
        if raw.categories and takes_strings:
            types[TEXT_INPUT]["dtype"] = "string"
    elif isinstance(raw, RawPhotos):
        preprocessing, words = {"built_in": plain}, _for_raw_photos(raw, facts)
        types[ONE_INPUT]["shape"][1 : 1 + len(raw.free_axes)] = raw.free_axes
    else:
        preprocessing, words = {"built_in": plain}, [_for_raw_arrays(snapshot.study.data, held)]
    if facts.columns and "columns" in facts.reading:
        preprocessing |= {"read_as": facts.columns}
        words += _for_written_numbers(facts)
    if raw and IN_FLOAT64 in facts.normalization:
        words.append("Give its numbers as float64: some are too large for float32 to keep apart.")
    if raw:
        words.append("Do not normalise them" + (": the file does." if raw.scales else "."))
    return {
        **({"input": types[ONE_INPUT]} if [*types] == [ONE_INPUT] else {"inputs": types}),
        "instructions": words,
        "preprocessing": preprocessing,
    }


def described(types: dict[str, TensorType]) -> dict[str, Any]:
    return {
        name: {
            "shape": ["batch", *("length" if size < 0 else size for size in each.shape)],
            "dtype": each.dtype,
        }
        for name, each in types.items()
    }


def describe_loading(spec: ModelSpec, path: Path, model: nn.Module, header: Header) -> dict[str, Any]:
    """How to load a .safetensors file. The model's `args` are left out, since they may hold a secret."""
    if isinstance(spec, FactorySpec):
        dense = f"what {Path(spec.factory).name} returns for the study's model.args"
    elif isinstance(spec, ZooSpec | HubSpec):
        dense = f"{spec.name}, built as in the study"
    else:
        dense = f"the study's {spec.name}, which results.load_model gives for the dense trial"
    words = [f'Load it with prunetune.load_pruned(model, "{path.name}"), where `model` is {dense}.']
    if (dtype := next(model.parameters()).dtype) != torch.float32:
        words.append(f"Its weights are {dtype}, so cast real inputs to that, or call .float() on it.")
    if not (scale := header["output_scale"]):
        return {"loading": words}
    words.append(
        "Its layers give standardised targets. load_pruned adds a hook that returns `outputs * std + mean`, "
        "so the model gives them in their own units."
    )
    return {"loading": words, "output_scale": dict(zip(("mean", "std"), scale, strict=True))}


def describe_folder(snapshot: Snapshot, path: Path, class_name: str, has_processor: bool) -> dict[str, Any]:
    """How to load a Hugging Face folder, and to prepare its inputs."""
    facts = snapshot.facts
    if "text" in facts.reading or has_processor:
        reader = "AutoImageProcessor" if has_processor else "AutoTokenizer"
        words = [f"Prepare its inputs with the {reader} of the same folder."]
    else:
        words = _for_a_plain_file(facts, path, is_folder=True)
    return {
        "loading": [f'Load it with transformers alone: {class_name}.from_pretrained("{path.name}").'],
        "instructions": words,
        "preprocessing": facts.reading | facts.normalization,
        "output": facts.output_meaning,
    }


def _for_a_plain_file(facts: StudyFacts, path: Path, is_folder: bool = False) -> list[str]:
    side_file = FOLDERS_DESCRIPTION if is_folder else f"{path.name}.json"
    reading, words, by_raw = facts.reading, [], []
    if WINDOWS in reading:
        return ["Give it the numbers of tokens, as the study's data had them."]
    if "factory" in reading:
        words.append(_FACTORY)
    if "image" in reading:
        words += _reading_images(reading, "Read each image as the study did", reading["image"])
    if "columns" in reading:
        words.append(f"Give it these columns, in this order: {first_few(reading['columns'], _SHOWN)}.")
    if "one_hot" in reading:
        by_raw.append(f"Encode the columns of text as `one_hot` in {side_file} says.")
    if "fill" in reading:
        by_raw.append(f"Fill empty cells as `fill` in {side_file} says.")
    if facts.held and facts.held.channels_last:
        by_raw.append("Move the images' channels to the front.")
    if not is_unscaled(facts.normalization):
        mean, std = facts.normalization["mean"], facts.normalization["std"]
        formula = f"(x - mean) / std, with the values in {side_file}"
        if isinstance(mean, float) and isinstance(std, float):
            formula = f"(x - {mean:.7g}) / {std:.7g}"
        elif path.suffix.lower() == FOR_OWN_CODE and max(np.size(mean), np.size(std)) <= _MOST_PRINTED:
            formula = f"(x - mean) / std, with mean {_rounded(mean)} and std {_rounded(std)}"
        by_raw.append(f"Its inputs must be normalised first, or its predictions are wrong: {formula}.")
        if IN_FLOAT64 in facts.normalization:
            by_raw.append("Do that in float64, and only then round them to float32.")
    if REVERSED_CHANNELS in facts.normalization:
        by_raw.append("Last, reverse the images' channels from RGB to BGR.")
    if by_raw:
        how = "a .pt2 or .onnx file" if is_folder or path.suffix.lower() == FOR_OWN_CODE else "with --raw"
        by_raw.append(f"Or export {how}, and the file does this itself.")
    return words + by_raw or ["Its inputs need no normalising."]


def _rounded(values: Any) -> Any:
    return [*map(_rounded, values)] if isinstance(values, list) else float(f"{values:.7g}")


def _for_raw_arrays(spec: DataSpec, held: HeldInputs | None) -> str:
    if held is None:
        return (
            "This study did not record how its data was held, and the data is gone. So give it your values "
            "in the model's own type and shape, with any channels first."
        )
    if spec.factory:
        return _FACTORY
    if spec.name:
        pixels = {"digits": ": pixels from 0 to 16", "x-shape": ""}.get(spec.name, ": pixels from 0 to 255")
        return f"Give it the values as {spec.name} holds them{pixels}."
    return f"Give it the arrays as {Path(str(spec.path)).name} holds them."


def _for_raw_photos(raw: RawPhotos, facts: StudyFacts) -> list[str]:
    if not raw.free_axes:
        steps = facts.reading["image"].replace("channels first", "channels last")
        return _reading_images(facts.reading, "Decode and resize each image yourself", steps)
    plain = "Give it images upright and in RGB: numpy.asarray(ImageOps.exif_transpose(image).convert('RGB'))."
    decoding = _decoding(facts.reading)
    return [
        *([*decoding, "Give it those pixels."] if decoding else [plain]),
        "They may have any size, the same within a batch: the file cuts and resizes their central square.",
    ]


def _reading_images(reading: dict[str, Any], lead: str, steps: str) -> list[str]:
    """All the steps from an image file to its framed pixels. `lead` begins them if they are one sentence."""
    if not (decoding := _decoding(reading)):
        return [f"{lead}: {steps}."]
    return [*decoding, f"Frame those pixels as the study did: {steps.partition('RGB, ')[2]}."]


def _decoding(reading: dict[str, Any]) -> list[str]:
    """The steps from an image file to its RGB pixels, or none if Pillow's conversion is all that it takes."""
    if not (steps := reading.get("decoding", [_HIGH_BYTES])):
        return []
    return [
        "Open each image upright, with Pillow: `image = ImageOps.exif_transpose(Image.open(file))`.",
        *steps,
        "Take its pixels in RGB: `pixels = numpy.asarray(image.convert('RGB'))`.",
    ]


def _for_written_numbers(facts: StudyFacts) -> list[str]:
    """What must be done to the columns whose cells are not written as plain numbers."""
    readings = {name: facts.columns.get(name, "").partition(";")[0] for name in number_columns(facts.reading)}
    special = [f"{name} ({reading})" for name, reading in readings.items() if reading not in ("numbers", "")]
    return [f"Give these columns as plain numbers: {first_few(special, _SHOWN)}."] * bool(special)


def _for_a_raw_table(raw: RawTable, takes_strings: bool, side_file: str) -> list[str]:
    words = []
    if raw.numbers:
        words.append(f"`{ONE_INPUT}` is these columns, in this order: {first_few(raw.numbers, _SHOWN)}.")
        unfilled = [name for name in raw.numbers if name not in raw.fill]
        but = f" But in {first_few(unfilled, _SHOWN)} it makes the outputs NaN." * bool(unfilled)
        words.append(f"An empty cell is NaN, which the file fills.{but}")
    if raw.categories:
        words.append(
            f"`{TEXT_INPUT}` is these columns, in this order: {first_few([*raw.categories], _SHOWN)}."
        )
        words.append(
            "Give their cells as strings, and '' for an empty one."
            if takes_strings
            else f"A .pt2 file takes no strings: give each cell's position in its list under `texts` in "
            f"{side_file}, from 0, and {EMPTY_CELL} for an empty one."
        )
        if named := [name for name, values in raw.categories.items() if {*values} & {*READ_AS_EMPTY}]:
            words.append(
                f"In {first_few(named, _SHOWN)}, NA or None is a value. So that pandas does not take it for "
                "an empty cell, give read_csv keep_default_na=False."
            )
    return words
