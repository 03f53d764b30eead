"""Dropping whole blocks. A gap keeps the other blocks' names, until the finished model is handed over."""

from collections.abc import Collection

from torch import nn

from trainables.layers.copying import load_into
from trainables.layers.finding import weighted_layers
from trainables.layers.stack import Skipped, Stack
from trainables.surgery.blocks.config import hub_models, lists_by_block


def why_all_blocks_stay(model: nn.Module, stack: Stack) -> str | None:
    """What rules out that any block goes, in words, or None."""
    lists = (each for own in hub_models(model).values() for each in lists_by_block(own.config).values())
    if any(len({*map(str, each)}) > 1 for each in lists):
        return "its config gives the blocks several kinds, by their numbers"
    if (
        len(
            {
                vars(each)["scaling"]
                for each in stack.blocks(model).modules()
                if type(vars(each).get("scaling")) is float
            }
        )
        > 1
    ):
        return "its attention is scaled by each block's number"
    return None


def drop_blocks(model: nn.Module, stack: Stack, numbers: Collection[int]) -> dict[str, str]:
    """Leave gaps for these blocks, of which none is the first.

    Returns the last layer ahead of each gap, with the dense model's layer whose sum it should now give.
    That is the last one inside the gap or, where the layers' outputs are not simply added, itself.
    """
    blocks, ahead_of_gaps = stack.blocks(model), {}
    for before in (number - 1 for number in numbers if number - 1 not in numbers):
        last = next(number for number in range(before + 1, len(blocks)) if number + 1 not in numbers)
        layer = stack.last_layer or [*weighted_layers(blocks[before])][-1]
        ahead_of_gaps[stack.name(before, layer)] = stack.name(last if stack.last_layer else before, layer)
        if stack.last_norm:  # What follows the gap expects the scales of its last norm.
            own, wanted = (blocks[each].get_submodule(stack.last_norm) for each in (before, last))
            load_into(own, wanted.state_dict())
    for number in numbers:
        blocks[number] = Skipped(blocks[number], stack.tuple_length)
    return ahead_of_gaps


def close_gaps(model: nn.Module) -> None:
    """Number the blocks that are left from 0, as a cache of keys and values expects."""
    lists = [each for each in model.modules() if any(isinstance(child, Skipped) for child in each.children())]
    for blocks in lists:
        assert isinstance(blocks, nn.ModuleList | nn.Sequential)
        for name, block in reversed([*blocks.named_children()]):
            if isinstance(block, Skipped) and name.isdigit():
                del blocks[int(name)]
            elif isinstance(block, Skipped):
                delattr(blocks, name)
        for number, block in enumerate(blocks):
            for layer in block.modules():
                if isinstance(vars(layer).get("layer_idx"), int):
                    vars(layer)["layer_idx"] = number
