"""A transformer's blocks: finding them, and running one at a time on the stream that passes through all."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from trainables.layers.copying import copied
from trainables.layers.finding import device_of, weighted_layers
from trainables.layers.modes import evaluating, in_eval_mode
from trainables.layers.number_types import widened
from trainables.layers.tracing import watching
from trainables.runtime.batches import Inputs, Outputs, are_close, forward, is_cache, moved_to, tensors_in
from trainables.runtime.hardware import raise_if_out_of_memory
from trainables.runtime.progress import tracked

Arguments = tuple[tuple[Any, ...], dict[str, Any]]  # What a block is given beside the stream.

_ARGUMENTS = "_arguments"  # The attribute in which a block in hand has them.


class Skipped(nn.Module):
    """Stands in a block's place, so that the others keep their names, and passes the stream on."""

    def __init__(self, block: nn.Module, tuple_length: int, use: Callable[..., Tensor] | None = None) -> None:
        """`use` gets the block's arguments, and returns another stream."""
        super().__init__()
        self.tuple_length, self.use = tuple_length, use
        vars(self).update({name: each for name, each in vars(block).items() if type(each) is str})

    def forward(self, stream: Tensor, *others: Any, **named: Any) -> Any:
        stream = self.use(stream, *others, **named) if self.use else stream
        return (stream, *[None] * (self.tuple_length - 1)) if self.tuple_length else stream


@dataclass(frozen=True)
class Entry:
    """One batch ahead of the first block."""

    stream: Tensor
    arguments: list[Arguments]  # For each block.


class _Entered(Exception):
    pass


@dataclass(frozen=True)
class Stack:
    """A list of like blocks, each of which takes the tokens' vectors that the one before it gives."""

    path: str
    names: tuple[str, ...]  # Those of the dense model's blocks in that list, which usually are their numbers.
    tuple_length: int  # That of the tuple in which a block returns the stream first, or 0 without one.
    # These two are named within a block.
    last_layer: str | None  # The layer whose outputs are the last to be added to the stream, as they are.
    last_norm: str | None  # A norm through which the whole stream then leaves the block, as in BERT.

    @property
    def depth(self) -> int:
        return len(self.names)

    def blocks(self, model: nn.Module) -> nn.ModuleList:
        blocks: Any = model.get_submodule(self.path)
        return blocks

    def name(self, number: int, inside: str = "") -> str:
        """The full name of a block, or of a layer inside it."""
        return f"{self.path}.{self.names[number]}.{inside}".strip(".")

    def place_of(self, name: str) -> tuple[int, str] | None:
        """The block that holds a layer, and the layer's name there. None for a layer outside the blocks."""
        if not name.startswith(prefix := f"{self.path}.".lstrip(".")):
            return None
        block, _, inside = name.removeprefix(prefix).partition(".")
        return self.names.index(block), inside

    @contextmanager
    def skipping(self, model: nn.Module, uses: Mapping[int, Callable[..., Tensor] | None]) -> Iterator[None]:
        """Skip these blocks for the length of a `with` block. `uses` are as for `Skipped`."""
        blocks = self.blocks(model)
        own = {number: blocks[number] for number in uses}
        try:
            for number, block in own.items():
                blocks[number] = Skipped(block, self.tuple_length, uses[number])
                vars(blocks[number]).update(block.named_children())  # The model may read their settings.
            yield
        finally:
            for number, block in own.items():
                blocks[number] = block

    @torch.no_grad()
    def entry(self, model: nn.Module, inputs: Inputs) -> Entry:
        """Run the model up to its blocks."""
        depth, streams, arguments = len(self.blocks(model)), [], []

        def note(stream: Tensor, *others: Any, **named: Any) -> Tensor:
            streams.append(stream)
            arguments.append((tuple(map(_stateless, others)), {n: _stateless(v) for n, v in named.items()}))
            if len(arguments) == depth:
                raise _Entered
            return stream

        with self.skipping(model, dict.fromkeys(range(depth), note)), evaluating(model), suppress(_Entered):
            forward(model, inputs)
        return Entry(streams[0], arguments)

    def exit(self, model: nn.Module, inputs: Inputs, stream: Tensor) -> Outputs:
        """The model's outputs, had `stream` left its last block."""
        uses = dict.fromkeys(range(len(self.blocks(model))), lambda *_, **__: stream)
        with self.skipping(model, uses), evaluating(model):
            return forward(model, inputs)

    def in_hand(self, model: nn.Module, number: int, entry: Entry) -> nn.Module:
        """A wide copy of one block on the entry's device. It takes and gives a stream like the entry's."""
        block = in_eval_mode(widened(copied(self.blocks(model)[number]).to(entry.stream.device)))
        vars(block)[_ARGUMENTS] = entry.arguments[number]
        block.register_forward_pre_hook(_with_its_arguments, with_kwargs=True)
        block.register_forward_hook(lambda _, __, given: _stream_in(given))
        return block

    @torch.no_grad()
    def outputs(self, model: nn.Module, batches: Sequence[Inputs], what: str) -> Iterator[Outputs]:
        """The model's outputs for each batch. All batches pass a block while it is in hand."""
        entries = [self.entry(model, inputs) for inputs in batches]
        streams = [each.stream for each in entries]
        for number in tracked(range(len(self.blocks(model))), what):
            block = self.in_hand(model, number, entries[0])
            for place, entry in enumerate(entries):
                vars(block)[_ARGUMENTS] = entry.arguments[number]
                streams[place] = block(streams[place])
        return map(torch.no_grad()(partial(self.exit, model)), batches, streams)


def _with_its_arguments(block: nn.Module, given: tuple[Any, ...], named: dict[str, Any]) -> Arguments:
    others, own = vars(block)[_ARGUMENTS]
    return (*given, *others), own | named


def _stream_in(given: Any) -> Any:
    return given[0] if isinstance(given, tuple | list) else given


def _stateless(argument: Any) -> Any:
    """The argument, or None for a cache, which would grow with each call."""
    return None if is_cache(argument) else argument


def lists_of_blocks(model: nn.Module) -> list[str]:
    """The lists whose entries are all of one class with layers of its own, from the largest one on."""
    sizes = {
        path: sum(each.numel() for each in layer.parameters())
        for path, layer in model.named_modules()
        if isinstance(layer, nn.ModuleList | nn.Sequential)
        and len([*layer.children()]) == len(layer)  # No block is in it twice.
        and len({*map(type, layer)}) == 1
        and len(weighted_layers(layer[0])) > 1
    }
    return sorted(sizes, key=sizes.__getitem__, reverse=True)


@torch.no_grad()
def find_stack(model: nn.Module, example: Inputs) -> Stack | None:
    """The model's largest stack, or None if it has none."""
    stacks = (
        _as_a_stack(model, path, moved_to(example, device_of(model))) for path in lists_of_blocks(model)
    )
    return next(filter(None, stacks), None)


def _as_a_stack(model: nn.Module, path: str, example: Inputs) -> Stack | None:
    blocks, calls, inside = [*model.get_submodule(path).children()], [], []
    parts = {name: each for name, each in blocks[0].named_modules() if name}
    with ExitStack() as hooks, evaluating(model):
        for block in blocks:
            hooks.enter_context(block.register_forward_hook(lambda *call: calls.append(call)))
        with watching(parts, lambda name, x, y: inside.append((name, x.clone(), y.clone()))):
            outputs = forward(model, example)
    if [block for block, *_ in calls] != blocks or not all(given for _, given, _ in calls):
        return None
    entered, left = [given[0] for _, given, _ in calls], [_stream_in(gave) for *_, gave in calls]
    are_tokens = all(isinstance(each, Tensor) and each.dim() == 3 for each in (*entered, *left))
    if not are_tokens or len({each.shape for each in (*entered, *left)}) > 1:
        return None
    if not all(map(torch.equal, left, entered[1:])):
        return None
    names = tuple(name for name, _ in model.get_submodule(path).named_children())
    tuple_length = 0 if left[0] is calls[0][2] else len(calls[0][2])
    stack = Stack(path, names, tuple_length, *_last_layers(blocks[0], inside, left[0]))
    try:  # The blocks must hand on nothing but the stream.
        (by_block,) = stack.outputs(model, [example], "finding the blocks")
    except Exception as error:  # The model's own code may raise anything.
        raise_if_out_of_memory(error)
        return None
    return stack if are_close(tensors_in(by_block), tensors_in(outputs)) else None


def _last_layers(
    block: nn.Module, calls: Iterable[tuple[str, Tensor, Tensor]], left: Tensor
) -> tuple[str | None, str | None]:
    """A `Stack`'s last layer and norm, from each part's name, input and output, as the parts end."""
    weighted, calls = weighted_layers(block), [*calls]
    if not (layers := [(name, y) for name, _, y in calls if name in weighted]):
        return None, None
    norms = (
        (name, x)
        for name, x, y in calls
        if isinstance(block.get_submodule(name), nn.LayerNorm | nn.RMSNorm) and torch.equal(y, left)
    )
    (norm, total), (last, added) = next(norms, (None, left)), layers[-1]
    is_added = any(x.shape == added.shape and are_close(x + added, total, 1e-5) for _, x, _ in calls)
    return (last, norm) if is_added else (None, None)
