"""The user's weights, as people really save them. No code in the file is ever run."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from search_spaces.errors import InputError

Weights = dict[str, Tensor]

_KEY = "model.weights"
_NESTINGS = ("state_dict", "model", "model_state_dict", "model_state", "net", "network", "module", "weights")
_SAVE_IT = "Save it with torch.save(model.state_dict(), path), or as safetensors."
_MOST_NAMED = 5


class _Inert:
    """Stands in for whatever else a checkpoint holds, such as the training script's arguments."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


def read_weights(path: Path) -> Weights:
    try:
        with path.open("rb") as file:
            start = file.read(64)
    except OSError as error:
        raise InputError(f"{_KEY}: cannot read {path}: {error.strerror}. Name the file of weights.") from None
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{_KEY}: {path} is only a Git LFS pointer. Fetch it with `git lfs pull`.")
    try:
        stored = load_file(path) if start[8:9] == b"{" else _load_tensors(path, start.startswith(b"PK"))
    except Exception:  # A damaged file can raise anything, and torch's own advice is to unpickle it.
        raise InputError(f"{_KEY}: {path} is damaged, or holds more than tensors. {_SAVE_IT}") from None
    if (weights := _state_dict_in(stored)) is None:
        raise InputError(f"{_KEY}: {path} holds no state dict. A whole model is never unpickled. {_SAVE_IT}")
    for name, value in weights.items():
        if value.is_quantized or not value.float().isfinite().all():
            raise InputError(
                f"{_KEY}: {name} is quantised, or holds NaN or infinity. Use another checkpoint."
            )
    return weights


def _load_tensors(path: Path, zipped: bool) -> Any:
    others = torch.serialization.get_unsafe_globals_in_checkpoint(path) if zipped else []
    with (
        torch.serialization.safe_globals([(_Inert, name) for name in others]),
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
    ):
        return torch.load(file, map_location="cpu", weights_only=True)


def _state_dict_in(stored: Any, depth: int = 0) -> Weights | None:
    if not isinstance(stored, Mapping) or depth > 3:
        return None
    for key in _NESTINGS:
        if found := _state_dict_in(stored.get(key), depth + 1):
            return found
    if stored and all(isinstance(key, str) and isinstance(value, Tensor) for key, value in stored.items()):
        return {name: value.detach() for name, value in stored.items()}
    nested = [found for value in stored.values() if (found := _state_dict_in(value, depth + 1))]
    return nested[0] if len(nested) == 1 else None


def match_weights(weights: Weights, model: nn.Module, resizable: Sequence[str]) -> tuple[Weights, list[str]]:
    """The weights under the model's own names, and the `resizable` layers that they do not fit."""
    own = model.state_dict(keep_vars=True)
    weights = _without_prefixes(weights, set(own))
    misfits = [name for name in own if name in weights and weights[name].shape != own[name].shape]
    resized = [layer for layer in resizable if f"{layer}.weight" in misfits]
    misfits = [name for name in misfits if name.rpartition(".")[0] not in resized]

    covered = {id(own[name]) for name in own if name in weights}  # Tied weights are often saved once.
    missing = [
        name for name in own if id(own[name]) not in covered and not name.endswith("num_batches_tracked")
    ]
    problems = {
        "The file lacks": missing,
        "The model has no": [name for name in weights if name not in own],
        "Other shapes have": [
            f"{n} (file {list(weights[n].shape)}, model {list(own[n].shape)})" for n in misfits
        ],
    }
    if any(problems.values()):
        said = " ".join(f"{words} {_some(names)}." for words, names in problems.items() if names)
        raise InputError(f"{_KEY}: they do not fit the model. {said} Check the model and its arguments.")
    kept = {name: value for name, value in weights.items() if name.rpartition(".")[0] not in resized}
    return {name: value.to(own[name].dtype) for name, value in kept.items()}, resized


def _without_prefixes(weights: Weights, wanted: set[str]) -> Weights:
    """torch.compile, DataParallel and Lightning each put a name of their own in front."""
    weights = {name.replace("_orig_mod.", ""): value for name, value in weights.items()}
    versions = [weights]
    while all("." in name for name in weights) and len({name.partition(".")[0] for name in weights}) == 1:
        versions.append(weights := {name.partition(".")[2]: value for name, value in weights.items()})
    return max(versions, key=lambda version: len(wanted & version.keys()))


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
