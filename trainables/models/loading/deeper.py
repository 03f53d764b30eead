"""Telling a deeper network's blocks from the harmless tensors that a file holds beside a model's."""

import re
from collections.abc import Iterable

_NUMBER = re.compile(r"\d+")
# Numbered parts that stand beside a network, and are no step on the way to its output.
_BESIDE = re.compile(
    r"(?<![a-z])(aux|(ema|loss|losses|criterion|criteria)(?![a-z]))|(head|classifier)(s\.|_?)\d+$",
    re.IGNORECASE,
)


def extra_blocks(left_over: Iterable[str], own: Iterable[str]) -> list[str]:
    """The blocks among a file's `left_over` names that only a number sets apart from a model's `own`.

    Examples are `layer1.2` beside `layer1.1`, `block3` beside `block2`, and an LSTM's `weight_ih_l1`.
    """
    own = [*own]
    kinds = {_NUMBER.sub("#", name) for name in own}
    places = {place for name in own for place in _places(name)}
    blocks = []
    for name in left_over:
        if _NUMBER.sub("#", name) in kinds:
            block = next((place for place in _places(name) if place not in places), "")
            if _NUMBER.search(block.rpartition(".")[2]) and not _BESIDE.search(block):
                blocks.append(block)
    return sorted(set(blocks), key=lambda block: _NUMBER.sub(lambda number: number[0].zfill(9), block))


def _places(name: str) -> list[str]:
    """The names of all that a tensor lies in, from the outside in, and then its own."""
    parts = name.split(".")
    return [".".join(parts[: cut + 1]) for cut in range(len(parts))]
