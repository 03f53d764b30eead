"""Giving a dense model the layers and tensors of a file, or naming the first layer that does not fit.

The file may be anyone's. So a new layer is one of torch.nn's or of ours, and an attribute only takes numbers.
"""

from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from trainables.checkpoint.layer_changes import (
    OF_EVERY_MODULE,
    alter,
    decoded,
    empty_layer,
    joined,
    own_state,
)
from trainables.checkpoint.own_code.outlines import (
    TRAINING_ONLY,
    Outline,
    constants_of,
    differing,
    fixed_settings,
    is_numbers,
    is_of_torch,
    outline,
    width_names,
)
from trainables.checkpoint.own_code.pruned_file import Header
from trainables.checkpoint.own_code.saving import EXTRA_STATE
from trainables.checkpoint.tensors import Tensors
from trainables.layers.factors import plain_class
from trainables.layers.finding import device_of
from trainables.methods.registry import ADDED_LAYERS
from trainables.models.adapting.attention import SplitAttention, split_attention
from trainables.models.adapting.computed_weights import make_plain

_PARAMETERS, _OUTSIDE_THE_STATE = ("parameter", "frozen"), ("none", "unsaved buffer", "attribute")


class Misfit(Exception):
    """The model differs from the saved one at the layer `path`."""

    def __init__(self, path: str, how: str) -> None:
        super().__init__(f"{named(path)} {how}")


def named(path: str) -> str:
    return f"the layer {path}" if path else "the model"


class Reshaping:
    """Reshapes one model in place, in eval mode. With `borrow`, the model uses the memory of `tensors`."""

    def __init__(self, header: Header, tensors: Tensors, borrow: bool, was_pruned: bool) -> None:
        self._header, self._borrow, self._was_pruned = header, borrow, was_pruned
        self._tensors = tensors | {name: tensors[first] for name, first in header.tied.items()}
        self._dense = header.record.dense
        self._placed: dict[str, Tensor] = {}
        self._names: dict[int, str] = {}  # By each of the model's own parameters, the name of what it took.
        self.renamed: list[str] = []  # The user's classes that have another name than in the file.
        self.doubts: list[str] = []  # The settings that differ, which only the outputs can show to matter.

    @torch.no_grad()
    def apply(self, model: nn.Module) -> None:
        if any(each.is_meta for each in chain(model.parameters(), model.buffers())):
            model.to_empty(device="cpu")
        model.eval()
        make_plain(model)
        layers = self._header.layers
        split_attention(model, [path for path in layers if layers[path].kind == SplitAttention.__name__])
        self._reshape(model, "", device_of(model) or torch.device("cpu"), is_new=False)
        for path, layer in model.named_modules():
            if path in self._header.extra_states:
                layer.set_extra_state(decoded(self._header.extra_states[path]))
            elif (state := self._tensors.get(joined(path, EXTRA_STATE))) is not None:
                layer.set_extra_state(state.clone())
            if isinstance(layer, nn.RNNBase):
                layer.flatten_parameters()

    def _reshape(self, layer: nn.Module, path: str, device: torch.device, is_new: bool) -> None:
        """`is_new` is true for a layer of torch.nn's that was made without its constructor, and is empty."""
        saved, found = self._header.layers[path], outline(layer, own_state(layer))
        attributes = saved.settings
        if not is_new:
            self._require_tensors(path, saved, found)
            attributes = {name: attributes[name] for name in self._widths(layer, path, found)}
            self._compare_settings(layer, path, found, [*attributes, *self._header.needed.get(path, ())])
        attributes = attributes | self._header.needed.get(path, {})
        for name, value in attributes.items():
            _require_harmless(layer, path, name, decoded(value))
        alter(layer, path, {"attributes": attributes}, {})
        self._place_tensors(layer, path, saved, found, device)
        self._reshape_children(layer, path, saved, found, device, is_new)

    def _require_tensors(self, path: str, saved: Outline, found: Outline) -> None:
        dense = (self._dense or {}).get(path)
        for name in dict.fromkeys([*saved.tensors, *found.tensors]):
            has, saved_has = (_holds(each, name) for each in (found, saved))
            is_filled_later = saved.tensors.get(name) == "buffer" and found.tensors.get(name) == "none"
            if has != saved_has and not is_filled_later and not (dense and _holds(dense, name) == has):
                raise Misfit(path, f"has a `{name}` that the saved one lacks" if has else f"has no `{name}`")
        if dense is None or dense.kind != found.kind or self._was_pruned:
            return
        for name in (name for name in found.shapes if name in dense.shapes and name in saved.shapes):
            shape, before, after = (each.shapes[name] for each in (found, dense, saved))
            sizes = zip(shape, before, after, strict=False)
            if len(shape) != len(after) or any(own not in known for own, *known in sizes):
                raise Misfit(path, f"has a `{name}` of shape {shape}, where the dense model's was {before}")

    def _widths(self, layer: nn.Module, path: str, found: Outline) -> list[str]:
        """The widths that its kind of layer has, and any whole numbers of the user's that have shrunk."""
        known, fixed = width_names(layer), constants_of(layer)
        before = (self._dense or {}).get(path, found).settings
        return [
            name
            for name, value in self._header.layers[path].settings.items()
            if name in known or (name not in fixed and _has_shrunk(decoded(before.get(name)), decoded(value)))
        ]

    def _compare_settings(self, layer: nn.Module, path: str, found: Outline, given: list[str]) -> None:
        saved, given = self._header.layers[path], [*given, *TRAINING_ONLY]
        for name in filter(found.settings.__contains__, differing(saved.settings, found.settings, given)):
            own, wanted = (decoded(each.settings[name]) for each in (found, saved))
            misfit = Misfit(path, f"has {name}={own!r}, where the saved one has {wanted!r}")
            if name in fixed_settings(layer):
                raise misfit
            self.doubts.append(str(misfit))
        if found.kind != saved.kind:
            self.renamed.append(str(_other_class(path, found.kind, saved.kind)))

    def _place_tensors(
        self, layer: nn.Module, path: str, saved: Outline, found: Outline, device: torch.device
    ) -> None:
        lost = [name for name in found.tensors if _holds(found, name)]
        for name, role in (dict.fromkeys(lost, "none") | saved.tensors).items():
            _require_harmless(layer, path, name, None)
            old, full_name = getattr(layer, name, None), joined(path, name)
            if role == "none":
                if _holds(found, name) or not hasattr(layer, name):
                    alter(layer, path, {"tensors": {name: role}}, {})
                continue
            first = self._header.tied.get(full_name, full_name)
            if first not in self._placed:
                home = old.device if isinstance(old, Tensor) and not old.is_meta else device
                values = self._tensors[first].to(home, copy=not self._borrow)
                self._placed[first] = (
                    self._as_parameter(values, old, first, role) if role in _PARAMETERS else values
                )
            if (tensor := self._placed[first]) is not old:
                alter(layer, path, {"tensors": {name: role}}, {full_name: tensor.detach()})
                setattr(layer, name, tensor)

    def _as_parameter(self, values: Tensor, old: Any, name: str, role: str) -> nn.Parameter:
        """The model's own parameter with these values if it can take them, since others may refer to it."""
        if (
            type(old) is not nn.Parameter
            or old.is_inference()
            or self._names.setdefault(id(old), name) != name
        ):
            return nn.Parameter(values, role == "parameter")
        old.requires_grad_(False)
        old.grad, old.data = None, values
        return old.requires_grad_(role == "parameter")  # type: ignore[return-value]

    def _reshape_children(
        self, layer: nn.Module, path: str, saved: Outline, found: Outline, device: torch.device, is_new: bool
    ) -> None:
        dense = (self._dense or {}).get(path)
        surplus = [
            name for name in found.children if name not in saved.children + (dense.children if dense else [])
        ]
        for name in saved.children:
            if surplus and name in found.children[found.children.index(surplus[0]) :]:
                break
            place, child = joined(path, name), layer.get_submodule(name) if name in found.children else None
            made = self._replacement(child, place, may_be_missing=is_new)
            if made is not None:
                made.eval()
                layer.add_module(name, made)
            home = (child is not None and device_of(child)) or device
            is_empty = made is not None and place not in self._header.added
            self._reshape(layer.get_submodule(name), place, home, is_empty)
        if surplus:
            raise Misfit(joined(path, surplus[0]), "is not in the saved model")
        if {*found.children} != {*saved.children}:
            alter(layer, path, {"children": saved.children}, {})

    def _replacement(self, layer: nn.Module | None, path: str, may_be_missing: bool) -> nn.Module | None:
        """The layer to put at `path`, or None if the model's own stays. It must be what was replaced."""
        saved, dense = self._header.layers[path], (self._dense or {}).get(path)
        is_ours = path in self._header.added
        if layer is None:
            if not may_be_missing and (self._dense is None or dense):
                raise Misfit(path, f"is missing, which should be a {(dense or saved).kind}")
        else:
            kind = (getattr(layer, "cls_to_become", None) or type(layer)).__name__  # It may be lazy.
            if type(layer).__name__ == saved.kind and not is_ours:
                return None
            if saved.kind == "Sequential" and plain_class(layer) and self._are_factors_of(layer, path):
                was_replaced = True
            elif dense:
                was_replaced = dense.kind != saved.kind and dense.kind in (kind, type(layer).__name__)
            else:  # Without a record, it can only be what EDMD has left.
                was_replaced = is_ours or (saved.kind == "Identity" and bool(self._header.added))
            if not was_replaced and kind != saved.kind:
                if saved.children and not saved.of_torch and not is_of_torch(type(layer)):
                    return None  # The user's own block may have been renamed.
                raise _other_class(path, kind, (dense or saved).kind)
        if is_ours:
            return ADDED_LAYERS[self._header.added[path]["type"]].from_stored(self._header.added[path])
        known = vars(nn).get(saved.kind)
        if not (
            saved.of_torch and isinstance(known, type) and issubclass(known, nn.Module) and is_of_torch(known)
        ):
            raise Misfit(
                path,
                f"must be a {saved.kind}, as was put there later, since a file holds no code",
            )
        return empty_layer(known)

    def _are_factors_of(self, layer: nn.Module, path: str) -> bool:
        """Whether the saved layers below `path` are of this layer's class, and have replaced it."""
        below = {each.kind for name, each in self._header.layers.items() if name.startswith(f"{path}.")}
        if not below <= {plain_class(layer).__name__, "Sequential"}:
            return False
        if dense := (self._dense or {}).get(path):
            self._require_tensors(path, dense, outline(layer, own_state(layer)))
        return True


def _other_class(path: str, found: str, wanted: str) -> Misfit:
    return Misfit(path, f"is a {found}, and not a {wanted}")


def _has_shrunk(before: Any, after: Any) -> bool:
    if isinstance(before, tuple) and isinstance(after, tuple) and len(before) == len(after):
        pairs = zip(before, after, strict=True)
        return before != after and all(old == new or _has_shrunk(old, new) for old, new in pairs)
    return type(before) is type(after) is int and 0 < after < before


def _holds(layer: Outline, name: str) -> bool:
    return layer.tensors.get(name, "none") not in _OUTSIDE_THE_STATE


def _require_harmless(layer: nn.Module, path: str, name: str, value: Any) -> None:
    """Let a file replace nothing but numbers and tensors, and with nothing else but torch.nn's constants."""
    old = vars(layer).get(name, getattr(type(layer), name, None))
    is_data = is_numbers(value) and (is_numbers(old) or isinstance(old, Tensor))
    is_constant = name in constants_of(layer) and not callable(old)
    is_reserved = name in OF_EVERY_MODULE or name.startswith("__") or hasattr(nn.Module, name)
    if is_reserved or name in dict(layer.named_children()) or not (is_data or is_constant):
        raise Misfit(path, f"would get a `{name}` from the file, which no file may set")
