"""A transformer's feed-forward blocks as spans, with each token as one snapshot."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from trainables.data.dataset import Split
from trainables.layers.copying import copied
from trainables.layers.counting import count_params, weight_uses
from trainables.layers.number_types import widened
from trainables.methods.edmd.block import BothSigns, KoopmanBlock, TokenBlock
from trainables.methods.edmd.spans import Span, candidate_spans
from trainables.outcome import NotApplicable
from trainables.runtime.batches import Batch, are_close, forward
from trainables.runtime.memory import raise_if_out_of_memory
from trainables.task import Task

Spans = tuple[Span, ...]  # Spans that are replaced together, each by a block of its own.

_BATCH = 64


@dataclass(frozen=True)
class FeedForward(Span):
    """Two linear layers on tokens. The activation between them stays, since it may be no module."""

    def replace(self, model: nn.Module, block: nn.Module) -> None:
        model.set_submodule(self.layers[0], BothSigns())
        model.set_submodule(
            self.layers[1], TokenBlock.of(block) if isinstance(block, KoopmanBlock) else block
        )


def span_choices(task: Task, written: str | None) -> list[Spans]:
    """The sets of spans to try, in order: in a transformer, ever more feed-forward blocks from the last."""
    blocks = _feed_forward_blocks(task)
    if written is not None:
        first, last = written.split(":")
        starts, ends = ([block.layers[side] for block in blocks] for side in (0, 1))
        if (
            first in starts
            and last in ends
            and (chosen := blocks[starts.index(first) : ends.index(last) + 1])
        ):
            return [chosen]
    elif blocks:
        return [blocks[-count:] for count in range(1, len(blocks) + 1)]
    try:
        return [(span,) for span in candidate_spans(task, written)]
    except NotApplicable as reason:
        if not blocks:
            raise
        raise NotApplicable(f"{reason} Its feed-forward blocks are {name_of(blocks)}.") from None


def name_of(spans: Spans) -> str:
    return f"{spans[0].layers[0]}:{spans[-1].layers[-1]}"


def token_batches(sample: Split) -> Iterator[Batch]:
    """The sample in batches. The first gives the centres, so it mixes all lengths; the rest go by length."""
    first, rest = np.split(np.arange(len(sample)), [sample.fitting(_BATCH)])
    yield sample.take(first)
    if len(rest):
        yield from sample.of_rows(rest).batches(sample.fitting(_BATCH))


@lru_cache(maxsize=4)
def _feed_forward_blocks(task: Task) -> Spans:
    model = widened(task.initial_model(seed=0)).eval()
    uses = weight_uses(model, task.data.example())
    on_tokens = {
        name: layer
        for name, layer in model.named_modules()
        if type(layer) is nn.Linear and uses[f"{name}.weight"] > 1 and name in task.hookable - task.ignored
    }
    if not on_tokens:
        return ()
    blocks = []
    for group in task.groups:
        names = tuple(piece.layer for piece in group.slices)
        if len(names) == 2 and on_tokens.keys() >= set(names):
            first, last = layers = [on_tokens[name] for name in names]
            tokens = uses[f"{names[0]}.weight"]
            macs = tokens * (first.weight.numel() + last.weight.numel())
            size = task.sizer.cost.of_span(names, sum(map(count_params, layers)), macs)
            blocks.append(FeedForward(names, first.in_features, last.out_features, size, tokens))
    return tuple(block for block in blocks if _can_be_replaced(model, task, block))


class _StandIn(nn.Module):
    """Gives what the span gave, and keeps what a block in its place would have got."""

    def __init__(self, left: Tensor) -> None:
        super().__init__()
        self.left, self.got = left, list[Tensor]()

    def forward(self, activated: Tensor) -> Tensor:
        self.got.append(BothSigns.undo(activated))
        return self.left


@torch.no_grad()
def _can_be_replaced(model: nn.Module, task: Task, block: FeedForward) -> bool:
    example, changed = task.data.example(), copied(model)
    entered, left, outputs = block.ends(model, example)
    block.replace(changed, stand_in := _StandIn(left))
    try:
        return are_close([forward(changed, example), stand_in.got], [outputs, entered], 1e-4)
    except Exception as error:  # The model's own code may raise anything.
        raise_if_out_of_memory(error)
        return False
