"""A pruned model in the user's own code: saving it, loading it, and holding its masks while it trains."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from search_spaces.errors import InputError, WorkError, first_few

if TYPE_CHECKING:
    from torch import nn

ModelT = TypeVar("ModelT", bound="nn.Module")


def save_pruned(model: nn.Module, path: str | os.PathLike[str], example: Any = None) -> None:
    """Save a pruned model as one safetensors file for `load_pruned`. It holds no pickle, code or sample.

    The model may have been trained, copied or moved since. It stays as it is, and so does an older file at
    `path` unless the new one is whole.

    The file holds the model's outputs on generated inputs, by which `load_pruned` checks it. A model from
    `prune`, `load_pruned` or `Results.load_model` remembers the inputs' form. For any other, pass a batch as
    `example`: a tensor, or a tuple or dict of them. Without one, both functions warn that only the layers
    are compared.
    """
    _require_a_model(model, "save_pruned(model, path)")
    if (file := _as_path(path)).is_dir():
        raise InputError(f"path: {file} is a folder. Name a file, such as {file / 'small.safetensors'}.")
    from trainables.checkpoint.own_code.saving import save

    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        is_checked = save(model, file, example)
    except OSError as error:
        raise WorkError(f"cannot write {file}: {error}.") from None
    if not is_checked:
        remedy = "Pass a batch as `example`." if example is None else "It refuses random ones like `example`."
        warnings.warn(
            "No inputs could be generated for the model, so load_pruned will compare its layers, and cannot "
            f"check its outputs. {remedy}",
            stacklevel=2,
        )


def load_pruned(model: ModelT, path: str | os.PathLike[str]) -> ModelT:
    """Turn a new instance of your dense model, with any weights, into the pruned one of a file.

    The file comes from `save_pruned`, or from `prunetune export --out FILE.safetensors`. Returns `model`
    itself, in eval mode and on its own device, with the saved shapes, weights, number types and frozen flags.
    Nothing that the file names is imported or run.

    Raises `InputError` if the file is not whole, or if the model's layers or outputs are not those of the
    saved one. The message then names the first layer that differs, and `model` stays as it was.
    """
    _require_a_model(model, "load_pruned(build_dense(), path)")
    from trainables.checkpoint.own_code.loading import load

    loaded, is_checked = load(model, file := _as_path(path))
    if not is_checked:
        warnings.warn(
            f"{file} was saved with no example input, so the model's outputs were not checked.", stacklevel=2
        )
    return cast(ModelT, loaded)


def hold_masks(model: ModelT) -> ModelT:
    """Keep a masked model's zeros at zero while you train it, with any optimiser. Returns `model` itself.

    Call it before the first step. The parameters and the state dict's keys stay as they are, so the optimiser
    may exist already. The masks go along through `copy.deepcopy`, pickling and `.to()`, until
    `release_masks`. A model without masks is left alone.
    """
    _require_a_model(model, "hold_masks(model)")
    from trainables.checkpoint.own_code import finding_masks

    if lost := finding_masks.hold_masks(model):
        warnings.warn(
            f"The zeros are gone from {first_few(lost, 3)}, so no mask is held there. Call hold_masks before "
            "you train.",
            stacklevel=2,
        )
    return model


def release_masks(model: ModelT) -> ModelT:
    """Undo `hold_masks`, so that the zeros train like any other weight. Returns `model` itself."""
    _require_a_model(model, "release_masks(model)")
    from trainables.layers import held_masks

    held_masks.release_masks(model)
    return model


def _require_a_model(model: object, call: str) -> None:
    import torch

    if not isinstance(model, torch.nn.Module) or isinstance(model, torch.jit.ScriptModule):
        found = f"the class {model.__name__} itself" if isinstance(model, type) else type(model).__name__
        raise InputError(f"model: expected a plain torch.nn.Module, as in {call}, got {found}.")


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: expected the name of a file, got {type(path).__name__}.")
    return Path(path).expanduser()
