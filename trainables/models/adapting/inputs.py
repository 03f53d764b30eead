"""The form and the scale in which a model wants its inputs."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from search_spaces.errors import InputError, first_few
from search_spaces.sections.data import DataSpec
from trainables.data.classes import ORDER_NOTE
from trainables.data.dataset import Dataset
from trainables.data.normalization import has_pixels, normalized, with_reversed_channels, with_values
from trainables.data.splitting import stacked_into_one
from trainables.models.adapting.adoption import outputs_of
from trainables.models.adapting.padding import batched_by_length
from trainables.models.loading.weights import ChannelValues
from trainables.objectives.base import TaskObjective
from trainables.outcome import Diverged
from trainables.runtime.seeds import seeded_generator

_SAMPLES = 512
_CLEARLY_BETTER = 0.02
_UNFRAMED = "They keep their size: only image files are resized and cropped by the model's processor."


def first_form_that_works(data: Dataset, build: Callable[[Dataset], nn.Module]) -> tuple[nn.Module, Dataset]:
    """The model that `build` gives for the first form of the data that it can run on, and that form."""
    errors = []
    for form in _forms(data):
        try:
            model = build(form)
            if _may_be_tokens(form) and any(
                isinstance(layer, nn.Embedding | nn.EmbeddingBag) for layer in model.modules()
            ):
                form = normalized(form, "none").with_splits(lambda split: replace(split, tokens=True))
            outputs_of(model, form.example())
            form = batched_by_length(model, form)
            return model, replace(form, channels_last=_takes_channels_last(model, form))
        except InputError as error:
            errors.append(error)
    # How the data was read is often why the model cannot take it.
    columns = data.reading.get("columns", [])
    hints = [
        *[f"The table's inputs are {first_few(columns, 30)}; data.drop leaves any out."] * bool(columns),
        *(note for note in data.notes if not note.startswith(ORDER_NOTE)),
        *["A dict's target has the key `labels`."] * bool(data.unlabelled and data.has_several_inputs),
    ]
    raise InputError(" ".join([str(errors[0]), *hints]))


def _forms(data: Dataset) -> Iterator[Dataset]:
    yield data
    if data.has_several_inputs:
        yield data.with_splits(lambda split: replace(split, packed=True))
        yield from stacked_into_one(data)
        return
    # Grey images and signals are often saved without their one channel.
    if len(data.input_shape) < 3 and all(isinstance(s.inputs, np.ndarray) for s in data.splits.values()):
        form = data.with_splits(lambda split: replace(split, inputs=np.asarray(split.inputs)[:, None]))
        yield form.with_notes("The model gets each input with one channel in front.")


def _may_be_tokens(data: Dataset) -> bool:
    flat = len(data.input_shape) == 1 and not data.has_several_inputs and not data.train.tokens
    return flat and data.train.inputs[np.arange(1)].dtype.kind in "iu"


def _takes_channels_last(model: nn.Module, data: Dataset) -> bool:
    """Whether the model takes images in the faster layout. One that flattens with `view` does not."""
    try:
        if len(data.input_shape) == 3:
            outputs_of(model, data.example().to(memory_format=torch.channels_last))
    except InputError:
        return False
    return True


def normalized_for(
    model: nn.Module,
    objectives: Sequence[TaskObjective],
    published: ChannelValues | None,
    data: Dataset,
    spec: DataSpec | None,
) -> Dataset:
    """The data in the scale that suits trained weights, if `spec` leaves that to `normalize: auto`.

    `objectives` are the ways in which the outputs may be meant. There are none while they mean nothing yet.
    """
    if not spec or data.train.tokens or data.has_several_inputs:
        return data
    is_open = spec.normalize == "auto" and not spec.mean
    photos = has_pixels(data) and len(data.input_shape) == 3 and data.input_shape[0] == 3
    if published and published.reversed_channels and photos and (is_open or spec.is_image_files):
        data = with_reversed_channels(data).with_notes("The model gets the channels as blue, green and red.")
    if not is_open or (spec.factory and not has_pixels(data)):
        return data
    if published and photos:
        notes = ["The inputs are normalised by the pretrained weights' own values."]
        notes += [_UNFRAMED] * (published.of_processor and not spec.is_image_files)
        return with_values(data, published.mean, published.std).with_notes(" ".join(notes))
    if published and not published.of_processor:  # A processor may have made these values already.
        return data

    ways = ["standard", "unit", "none"] if has_pixels(data) else ["none", "standard", "unit"]
    forms = {how: normalized(data, how) for how in ways + ["imagenet"] * photos}
    chosen, evidence = ways[0], ""
    if objectives:
        metric = objectives[0].for_small_samples.metric
        merits = {
            how: max(training_merit(model, each, form) for each in objectives) for how, form in forms.items()
        }
        best, usual = max(merits, key=merits.__getitem__), merits[chosen]
        if math.isinf(usual) or merits[best] > usual + _CLEARLY_BETTER * (
            1 if metric.percent else abs(usual)
        ):
            chosen = best
        show = "{:.0%}".format if metric.percent else metric.show
        scores = ", ".join(f"{how} {show(metric.merit(merit))}" for how, merit in merits.items())
        evidence = f" (training {metric.title}: {scores})"
    note = (
        f"The weights get `normalize: {chosen}`{evidence}. Set data.normalize, or mean and std, "
        f"if you know better."
    )
    return forms[chosen].with_notes(note)


def training_merit(model: nn.Module, objective: TaskObjective, data: Dataset) -> float:
    """The score on a training sample, with the sign that makes more better."""
    objective, sample = (
        objective.for_small_samples,
        data.train.sample(_SAMPLES, seeded_generator(0, "normalisation")),
    )
    try:
        return objective.metric.merit(objective.evaluate(model, sample)["score"])
    except Diverged:
        return 0.0 if objective.metric.percent and objective.metric.higher_is_better else -math.inf
