"""Saving a pruned model for `load_pruned`. All work is done on copies, so the user's model is only read."""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from search_spaces.errors import InputError, first_line
from search_spaces.folders import replacing
from trainables.checkpoint.layer_changes import decoded, encoded, joined, layer_states
from trainables.checkpoint.own_code.check import Check, keeping_attributes, move_to_the_cpu
from trainables.checkpoint.own_code.outlines import (
    Outlines,
    differing,
    fixed_settings,
    is_numbers,
    outlines_of,
    width_names,
    with_a_root,
)
from trainables.checkpoint.own_code.pruned_file import ByLayer, Header, write_file
from trainables.checkpoint.own_code.record import PREFIX, RECORD, Record
from trainables.checkpoint.own_code.study_hooks import Scale, remove_study_hooks
from trainables.checkpoint.recorded_outputs import EachOutput, generated, recipes_for
from trainables.checkpoint.tensors import Tensors
from trainables.layers.copying import copied
from trainables.layers.kinds.base import AddedLayer, own_tensors
from trainables.layers.modes import evaluating, with_autograd
from trainables.layers.number_types import wide
from trainables.methods.registry import ADDED_LAYERS
from trainables.models.adapting.adoption import unwrapped
from trainables.models.adapting.computed_weights import make_plain
from trainables.runtime.batches import Inputs, first_samples, forward, moved_to, shapes_of
from trainables.runtime.nested import leaves, map_leaves
from trainables.runtime.seeds import seeded_everywhere
from trainables.runtime.user_code import blamed_on

EXTRA_STATE = "_extra_state"

_SAMPLES = 4
_UNMOVED = 1e-5  # The outputs do without an attribute if they move by at most this share.

Place = tuple[str, str]  # A layer's path, and the name of one of its attributes.


@with_autograd()
def save(model: nn.Module, path: Path, example: Inputs = None) -> bool:
    """Write the file, whole or not at all. Returns whether it holds outputs for the check."""
    model = unwrapped(model)
    _require_values(model)
    record = Record.on(model) or Record()
    with seeded_everywhere(0, "saving"), torch.no_grad():
        twin, _ = _prepared_copy(model, record.dense or {})
        if example is not None:
            record.recipes = _recipes_like(example, twin) + record.recipes
        check, needed, spare = _try_out(twin, record)
        del twin  # A call may have changed its tensors in place.
        twin, output_scale = _prepared_copy(model, record.dense or {})
    record.recipes = [check.recipe] if check else record.recipes
    texts = {
        name: each for name, each in vars(model).items() if name.startswith(PREFIX) and type(each) is str
    }
    layers, attributes = outlines_of(twin), ByLayer()
    for place, name in spare:
        layers[place].tensors.pop(name, None)
    for place, name in needed:
        if isinstance(value := getattr(twin.get_submodule(place), name), Tensor):
            layers[place].tensors.setdefault(name, "attribute")
        else:
            attributes.setdefault(place, {})[name] = encoded(value)
    tensors, tied = _tensors_of(twin, layers)
    header = Header(
        layers=layers,
        added=_added_layers(twin),
        needed=attributes,
        extra_states=_extra_states(twin, tensors),
        tied=tied,
        texts=texts | {RECORD: record.as_text()},
        output_scale=output_scale,
        check=check,
    )
    with replacing(path) as partial:
        write_file(header, tensors, partial)
    return check is not None


def _require_values(model: nn.Module) -> None:
    """Refuse a model with any state that is no plain tensor of one of its layers, since it would be lost."""
    own = {name: each for path, layer in model.named_modules() for name, each in own_tensors(layer, path)}
    known = {id(each) for each in own.values()}
    for name, value in (model.state_dict(keep_vars=True) | own).items():
        if name.rpartition(".")[2] == EXTRA_STATE:
            continue
        if id(value) in known and (nn.parameter.is_lazy(value) or value.is_meta):
            raise InputError(f"model: {name} has no values yet, so there is nothing to save.")
        if id(value) not in known or value.layout != torch.strided or value.is_quantized:
            raise InputError(
                f"model: {name} is no plain tensor, so the file cannot hold it. Save the model before you "
                "quantise it or make it sparse."
            )


def _prepared_copy(model: nn.Module, dense: Outlines) -> tuple[nn.Module, Scale | None]:
    """The model as the file holds it, in eval mode and with plain weights, and the scale of its outputs."""
    with blamed_on("model", "it cannot be copied. "):
        twin = copied(model)
    output_scale = remove_study_hooks(twin)
    # A part may have been wrapped since pruning, and is not so in a new instance.
    for path, layer in [*twin.named_modules(remove_duplicate=False)][:0:-1]:
        if unwrapped(layer) is not layer and path in dense and dense[path].kind != type(layer).__name__:
            twin.set_submodule(path, unwrapped(layer))
    move_to_the_cpu(twin := with_a_root(twin))
    twin.eval()
    make_plain(twin)
    return twin, output_scale


def _recipes_like(example: Inputs, model: nn.Module) -> list[Any]:
    if not leaves(example) or not all(isinstance(each, Tensor) and each.numel() for each in leaves(example)):
        raise InputError("example: give a batch of inputs: a tensor, or a tuple or dict of tensors.")
    example = map_leaves(wide, moved_to(example, "cpu"))
    with (
        blamed_on("example", f"the model cannot take this batch, of shape {shapes_of(example)}. "),
        keeping_attributes(model),
        evaluating(model),
    ):
        forward(model, map_leaves(torch.clone, example))
    is_a_batch = {each.shape[:1] for each in leaves(example)} == {leaves(example)[0].shape[:1]} != {()}
    return (recipes_for(first_samples(example, _SAMPLES)) if is_a_batch else []) + recipes_for(example)


def _try_out(model: nn.Module, record: Record) -> tuple[Check | None, list[Place], list[Place]]:
    """The check, the attributes that the file needs, and those that it can spare.

    An attribute outside the state dict may be a random projection, or the user's last batch. It is needed
    only if the outputs move without it. Likewise for a number that has changed since the model was dense.
    """
    layers, fresh = outlines_of(model), record.dense or {}
    needed, changed = [], {}
    for path, layer in layers.items():
        if path in fresh and fresh[path].kind == layer.kind:
            module = model.get_submodule(path)
            for name in differing(layer.settings, fresh[path].settings, width_names(module)):
                if name in fixed_settings(module):
                    needed.append((path, name))
                else:
                    changed[path, name] = fresh[path].settings.get(name)
    contents, refreshed = _contents(model, layers), _refreshed_buffers(model, record)
    if (check := Check.of(model, record.recipes)) is None:
        return None, [*needed, *changed], []
    stand_ins = {place: decoded(value) for place, value in changed.items()}
    stand_ins |= dict.fromkeys(contents + refreshed)
    spare = _spare(model, stand_ins, check)
    return check, needed + [place for place in stand_ins if place not in spare], spare


def _contents(model: nn.Module, layers: Outlines) -> list[Place]:
    """The attributes that are tensors, arrays or lists of numbers."""
    return [
        (path, name)
        for path, layer in layers.items()
        for name, value in vars(model.get_submodule(path)).items()
        if isinstance(value, Tensor)
        or (name not in layer.settings and hasattr(value, "__len__") and is_numbers(value))
    ]


def _refreshed_buffers(model: nn.Module, record: Record) -> list[Place]:
    """The buffers outside the state dict that a call writes to."""
    before = {
        (path, name): each.clone()
        for path, state in layer_states(model).items()
        for name, each in state.unsaved.items()
        if state.tensors[name] == "unsaved buffer"
    }
    for recipe in record.recipes if before else ():
        with suppress(Exception), keeping_attributes(model):  # The user's model may raise anything.
            EachOutput.of(model, generated(recipe))
            after = {(path, name): getattr(model.get_submodule(path), name) for path, name in before}
            return [at for at, each in after.items() if each is None or not torch.equal(each, before[at])]
    return []


def _spare(model: nn.Module, stand_ins: dict[Place, Any], check: Check) -> list[Place]:
    """The places at which the stand-ins leave the outputs as they are. Those of one name go together."""

    def can_do_without(places: list[Place]) -> bool:
        with suppress(Exception), keeping_attributes(model):
            for path, name in places:
                setattr(model.get_submodule(path), name, stand_ins[path, name])
            return check.gap(model) <= _UNMOVED
        return False

    if not stand_ins or can_do_without([*stand_ins]):
        return [*stand_ins]
    by_name, spare = defaultdict(list), list[Place]()
    for path, name in stand_ins:
        by_name[type(model.get_submodule(path)), name].append((path, name))
    for places in by_name.values():
        spare += places if can_do_without(spare + places) else []
    return spare


def _tensors_of(model: nn.Module, layers: Outlines) -> tuple[Tensors, dict[str, str]]:
    tensors, tied, first_names = {}, {}, dict[int, str]()
    for path, layer in layers.items():
        for name in (name for name, role in layer.tensors.items() if role != "none"):
            tensor, full_name = getattr(model.get_submodule(path), name), joined(path, name)
            if (first := first_names.setdefault(id(tensor), full_name)) != full_name:
                tied[full_name] = first
            else:
                tensors[full_name] = tensor.to_dense()
    return tensors, tied


def _added_layers(model: nn.Module) -> ByLayer:
    return {
        path: {"type": layer.stored_name} | layer.as_stored()
        for path, layer in model.named_modules(remove_duplicate=False)
        if isinstance(layer, AddedLayer) and layer.stored_name in ADDED_LAYERS
    }


def _extra_states(model: nn.Module, tensors: Tensors) -> dict[str, Any]:
    """What the layers give by `get_extra_state`. One that is a tensor joins `tensors`."""
    found = {}
    for path, layer in model.named_modules():
        if type(layer).get_extra_state is nn.Module.get_extra_state:
            continue
        if isinstance(state := layer.get_extra_state(), Tensor):
            tensors[joined(path, EXTRA_STATE)] = state
            continue
        try:
            found[path] = encoded(state)
        except TypeError as error:
            raise InputError(
                f"model: {joined(path, EXTRA_STATE)} holds {first_line(error)}, which takes a pickle. "
                "Let get_extra_state return one tensor, or numbers and texts in lists and dicts."
            ) from None
    return found
