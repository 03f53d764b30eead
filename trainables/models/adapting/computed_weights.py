"""Weights that PyTorch's utilities compute from other tensors, made plain so that they can be pruned.

These are `weight_norm`, `spectral_norm`, `torch.nn.utils.prune` and parametrisations, in a model or a file.
"""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import parametrize, prune

from search_spaces.errors import first_few
from trainables.layers.held_masks import release_masks
from trainables.layers.kinds.registry import Transposed, is_known
from trainables.layers.modes import evaluating, in_eval_mode
from trainables.runtime.torch_internals import remove_load_hooks_of_utilities

Tensors = dict[str, Tensor]

_POWER_STEPS = 15
# What each of the older utilities puts behind a tensor's name, and what undoes it.
_UNDO: list[tuple[str, Callable[..., Any]]] = [
    ("_orig", prune.remove),
    ("_orig", nn.utils.remove_spectral_norm),
    ("_g", nn.utils.remove_weight_norm),
]
_SOURCE = re.compile(
    r"(.*?)(?:parametrizations\.(\w+)\.(.+)|((?:\w*?weight|\w*?bias)\w*?)((?:_orig|_mask|_[guv])+))"
)


@torch.no_grad()
def make_plain(model: nn.Module) -> list[str]:
    """Fix each known layer's computed tensors at their values in eval mode. Returns their names.

    Masks that `hold_masks` holds are let go too, since they would not fit what pruning makes of a weight.
    """
    release_masks(model)
    names = []
    with evaluating(model):
        for path, layer in list(model.named_modules()):
            if is_known(layer) and (undone := _undo_parametrisations(layer) + _undo_hooks(layer)):
                remove_load_hooks_of_utilities(layer)
                names += [f"{path}.{name}" for name in undone]
    return names


def describe_plain(names: list[str]) -> list[str]:
    if not names:
        return []
    return [
        f"Computed weights became plain ones with the same values: {first_few(names, 1)}. Training holds no "
        "norm, mask or other constraint on them."
    ]


def _undo_parametrisations(layer: Any) -> list[str]:
    """Undo parametrisations by hand: PyTorch's function changes a class that the user's own model shares."""
    if not parametrize.is_parametrized(layer):
        return []
    plain = {
        name: nn.Parameter(
            getattr(layer, name).clone(), any(each.requires_grad for each in sources.parameters())
        )
        for name, sources in layer.parametrizations.items()
    }
    layer.__class__ = parametrize.type_before_parametrizations(layer)
    del layer.parametrizations
    for name, parameter in plain.items():
        setattr(layer, name, parameter)
    return [*plain]


def _undo_hooks(layer: nn.Module) -> list[str]:
    names = []
    for suffix, undo in _UNDO:
        for source, parameter in list(layer.named_parameters(recurse=False)):
            with suppress(ValueError):  # Another utility has given it that name, or the user has.
                if source.endswith(suffix):
                    undo(layer, name := source.removesuffix(suffix))
                    getattr(layer, name).requires_grad_(parameter.requires_grad)
                    names.append(name)
    return names


@torch.no_grad()
def settle_spectral_norms(model: nn.Module) -> None:
    """Converge the older `spectral_norm`, which divides by a random number until it has trained."""
    for layer in model.modules():
        u, v, weight = (getattr(layer, f"weight_{part}", None) for part in ("u", "v", "orig"))
        if u is None or v is None or weight is None:
            continue
        matrix = _as_matrix(weight, layer)
        if functional.cosine_similarity(matrix @ v, u, dim=0) < 0.99:
            for _ in range(_POWER_STEPS):
                v.copy_(functional.normalize(u @ matrix, dim=0))
                u.copy_(functional.normalize(matrix @ v, dim=0))


def plain_name(stored: str) -> str:
    """The name of the tensor that is computed from the stored one, or else the stored name itself."""
    parts = _SOURCE.fullmatch(stored)
    return parts[1] + (parts[2] or parts[4]) if parts else stored


@torch.no_grad()
def computed_from(
    name: str, sources: Mapping[str, Tensor], written: Callable[[], nn.Module]
) -> Tensor | None:
    """The tensor `name`, from those that a file holds in its place. None if they do not say what it is.

    `written` builds the model with its own parametrisations, which come first.
    """
    path, _, attribute = name.rpartition(".")
    parts = {
        match[3] or match[5]: each.float()
        for key, each in sources.items()
        if (match := _SOURCE.fullmatch(key))
    }
    layer: Any = in_eval_mode(written().get_submodule(path))
    with suppress(RuntimeError):  # They were made by other parametrisations.
        if parametrize.is_parametrized(layer, attribute):
            layer.parametrizations[attribute].load_state_dict(parts)
            return getattr(layer, attribute).clone()
    for source in ("", "_g", "_v", "_orig"):
        if {f"{source}_orig", f"{source}_mask"} <= parts.keys():
            parts[source] = parts.pop(f"{source}_orig") * parts.pop(f"{source}_mask")
    return _by_formula(parts, layer)


def _by_formula(parts: Tensors, layer: nn.Module) -> Tensor | None:
    def only(*names: str) -> list[Tensor]:
        return [parts[name] for name in names] if parts.keys() == set(names) else []

    if masked := only(""):
        return masked[0]
    if weight_norm := only("_g", "_v") or only("original0", "original1"):
        g, v = weight_norm
        axes = [axis for axis in range(v.dim()) if g.dim() == 0 or g.shape[axis] == 1]
        return v * g / (v.norm(2, axes, keepdim=True) if axes else v.abs())
    if spectral_norm := only("_orig", "_u", "_v") or only("original", "0._u", "0._v"):
        weight, u, v = spectral_norm
        return weight / (u @ _as_matrix(weight, layer) @ v)
    return None


def _as_matrix(weight: Tensor, layer: nn.Module) -> Tensor:
    """The weight as the matrix that `spectral_norm` takes the norm of."""
    return (weight.transpose(0, 1) if isinstance(layer, Transposed) else weight).flatten(1)
