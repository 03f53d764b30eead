"""The form and the scale in which a model wants its inputs."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import nn

from search_spaces.data import DataSpec
from search_spaces.errors import InputError
from trainables.data.dataset import Dataset
from trainables.data.normalization import has_pixels, normalized, with_values
from trainables.measure import accuracy
from trainables.models.own import outputs_of
from trainables.models.zoo import ChannelValues
from trainables.outcome import Diverged
from trainables.seeds import seeded_generator

_SAMPLES = 512
_CLEARLY_BETTER = 0.02


def first_form_that_works(data: Dataset, build: Callable[[Dataset], nn.Module]) -> tuple[nn.Module, Dataset]:
    errors = []
    for form in _forms(data):
        try:
            model = build(form)
            whole = form.train.inputs[np.arange(1)].dtype.kind in "iu" and len(form.input_shape) == 1
            if whole and any(isinstance(layer, nn.Embedding | nn.EmbeddingBag) for layer in model.modules()):
                form = normalized(form, "none").with_splits(lambda split: replace(split, tokens=True))
            outputs_of(model, form.example())
            return model, replace(form, channels_last=_takes_channels_last(model, form))
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _forms(data: Dataset) -> Iterator[Dataset]:
    yield data
    # Grey images and signals are often saved without their one channel.
    if len(data.input_shape) < 3 and all(isinstance(s.inputs, np.ndarray) for s in data.splits.values()):
        form = data.with_splits(lambda split: replace(split, inputs=np.asarray(split.inputs)[:, None]))
        yield replace(form, notes=(*data.notes, "The model gets each input with one channel in front."))


def _takes_channels_last(model: nn.Module, data: Dataset) -> bool:
    """It is faster, but a model that flattens with `view` cannot take it."""
    try:
        if len(data.input_shape) == 3:
            outputs_of(model, data.example().to(memory_format=torch.channels_last))
    except InputError:
        return False
    return True


def normalized_for(
    model: nn.Module | None, published: ChannelValues | None, data: Dataset, spec: DataSpec
) -> Dataset:
    """`normalize: auto` for trained weights. `model` is None when its predictions mean nothing yet."""
    if spec.normalize != "auto" or spec.mean or data.train.tokens or (spec.factory and not has_pixels(data)):
        return data
    photos = has_pixels(data) and len(data.input_shape) == 3 and data.input_shape[0] == 3
    if published and not photos:
        return data
    if published:
        note = "The inputs are normalised by the pretrained weights' own values."
        return replace(with_values(data, *published), notes=(*data.notes, note))

    ways = ["standard", "unit", "none"] if has_pixels(data) else ["none", "standard", "unit"]
    forms = {how: normalized(data, how) for how in ways + ["imagenet"] * photos}
    chosen, evidence = ways[0], ""
    if model is not None:
        scores = {how: _training_accuracy(model, form) for how, form in forms.items()}
        if scores[best := max(scores, key=scores.__getitem__)] > scores[chosen] + _CLEARLY_BETTER:
            chosen = best
        evidence = f" (training accuracy: {', '.join(f'{how} {score:.0%}' for how, score in scores.items())})"
    note = (
        f"The weights get `normalize: {chosen}`{evidence}. Set data.normalize, or mean and std, "
        f"if you know better."
    )
    return replace(forms[chosen], notes=(*data.notes, note))


def _training_accuracy(model: nn.Module, data: Dataset) -> float:
    try:
        return accuracy(model, data.train.sample(_SAMPLES, seeded_generator(0, "normalisation")))
    except Diverged:
        return 0.0
