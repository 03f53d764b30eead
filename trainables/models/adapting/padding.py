"""How much padding a batch of texts gets and, for texts that came without any, which kind."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import cast

from torch import nn

from search_spaces.errors import InputError
from trainables.data.bundle import Bundle
from trainables.data.dataset import Dataset, Split
from trainables.data.tokens import Tokens
from trainables.models.adapting.adoption import outputs_of
from trainables.runtime.batches import are_close

_ALL_IS_KEPT = (
    "The model's outputs change with the amount of padding, so every batch keeps all of it. Check that the "
    "texts are padded as the model expects."
)
_TEXTS_ARE_SHIFTED = (
    "The tokenizer pads on the left, and the model's outputs change with the amount of padding. Each batch "
    "is padded to its longest text. If the model was trained otherwise, correct the tokenizer's padding_side."
)


def batched_by_length(model: nn.Module, data: Dataset) -> Dataset:
    """Trim each batch to its longest text, if there is an attention mask and the padding has no effect."""
    if not all(Tokens.could_hold(split.inputs) for split in data.splits.values()):
        return data
    trimmed = data.with_splits(lambda split: replace(split, inputs=Tokens(cast(Bundle, split.inputs).arrays)))
    try:
        for each in chain([trimmed], _padded_for(model, trimmed)):
            if _padding_has_no_effect(model, each.train):
                return each
    except InputError:
        return data
    # All of the padding would push a short text far from the positions that it has on its own.
    if "text" in data.reading and _tokens(trimmed.train).is_padded_on_the_left:
        return trimmed.with_notes(_TEXTS_ARE_SHIFTED)
    return data.with_notes(_ALL_IS_KEPT)


def _padding_has_no_effect(model: nn.Module, split: Split) -> bool:
    shortest = _tokens(split).lengths.argsort(kind="stable")[:2]
    untrimmed = replace(split, inputs=Bundle(_tokens(split).arrays))
    return are_close(*(outputs_of(model, each.take(shortest)[0]) for each in (split, untrimmed)))


def _padded_for(model: nn.Module, data: Dataset) -> Iterator[Dataset]:
    """Texts that were filled up with zeros, with a Hugging Face model's padding token on either side."""
    ids = (getattr(getattr(each, "config", None), "pad_token_id", None) for each in model.modules())
    token = next((each for each in ids if isinstance(each, int)), None)
    has_zeros = all(_tokens(split).is_padded_with_zeros for split in data.splits.values())
    if token is not None and has_zeros and "text" not in data.reading:
        yield from (_padded_with(data, token, side) for side in ("right", "left"))


def _padded_with(data: Dataset, token: int, side: str) -> Dataset:
    data = data.with_splits(
        lambda split: replace(split, inputs=_tokens(split).padded_with(token, side == "left"))
    )
    fingerprint = hashlib.sha256(repr((data.fingerprint, token, side)).encode()).hexdigest()
    note = f"The texts are padded on the {side} with the token {token}, so that padding changes no output."
    return replace(data, fingerprint=fingerprint).with_notes(note)


def _tokens(split: Split) -> Tokens:
    return cast(Tokens, split.inputs)
