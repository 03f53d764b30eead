"""Telling a mask's zeros from those that a parameter merely starts with, so that only the former are held."""

from torch import Tensor, nn

from trainables.checkpoint.layer_changes import joined
from trainables.checkpoint.own_code.outlines import with_a_root
from trainables.checkpoint.own_code.record import Record, Zeros, maskable
from trainables.layers.held_masks import hold, is_held
from trainables.layers.modes import with_autograd

_NONE = Zeros(masked=0)


@with_autograd()
def hold_masks(model: nn.Module) -> list[str]:
    """Hold each layer's masks, unless they are held. Returns the masked weights whose zeros are gone."""
    recorded, lost = _recorded_zeros(model), []
    for path, layer in model.named_modules():
        if not is_held(layer):
            hold(layer, zeros := _masks_of(layer, recorded))
            masked = [name for name, each in maskable(layer).items() if recorded.get(id(each), _NONE).masked]
            lost += [joined(path, name) for name in masked if "weight" in name and name not in zeros]
    return lost


def _recorded_zeros(model: nn.Module) -> dict[int, Zeros]:
    """What the records say, by each parameter's id. The pruned model may be a part of a larger one."""
    found: dict[int, Zeros] = {}
    for part in model.modules():
        if record := Record.on(part):
            named = with_a_root(part).named_parameters(remove_duplicate=False)
            found |= {id(each): record.zeros[name] for name, each in named if name in record.zeros}
    return found


def _masks_of(layer: nn.Module, recorded: dict[int, Zeros]) -> dict[str, Tensor]:
    """The layer's masks. Where the record does not account for a parameter's zeros, their look decides."""
    certain, likely = {}, {}
    for name, parameter in maskable(layer).items():
        known = recorded.get(id(parameter), _NONE)
        if not (count := int((zeros := known.without_the_free(parameter == 0)).count_nonzero())):
            continue
        if count == known.masked:
            certain[name] = zeros
        elif _looks_masked(parameter.detach(), bool(known.masked)):
            likely[name] = zeros
    has_a_masked_weight = any("weight" in name for name in certain | likely)
    return certain | (likely if has_a_masked_weight else {})


def _looks_masked(values: Tensor, was_masked: bool) -> bool:
    """False for what starts as zeros or as an identity, and so holds nothing but zeros and ones."""
    rest = values[values != 0]
    return len(rest) > 0 and (was_masked or bool((rest != 1).any()))
