"""H from a sweep forward through the blocks, and G from a sweep back, for which a few windows are enough."""

import math
import tempfile
from pathlib import Path

import torch
from torch import Tensor, nn

from trainables.layers.number_types import wide
from trainables.outcome import Diverged
from trainables.recovery.by_block.walk import BlockInHand, Walk, token_weights
from trainables.recovery.calibration.layer_rows import Put, gradient_sums, stored_gradients
from trainables.recovery.calibration.moments import MomentSums
from trainables.recovery.calibration.readers import weights_of
from trainables.runtime.batches import moved_to
from trainables.runtime.progress import tracked
from trainables.runtime.seeds import seeded_generator
from trainables.task import Task

_TOKENS_FOR_G = 4096


@torch.no_grad()
def calibrate_by_block(model: nn.Module, task: Task, seed: int, put: Put) -> None:
    """Store what a `LayerError` needs of each layer, and each block's error. The model is only read."""
    walk, keys = Walk(task, seed, model), {name: key for key, (name, _) in enumerate(model.named_modules())}
    streams, numbers, layers = walk.streams(model), walk.numbers(model), dict[str, Tensor]()
    few = math.ceil(_TOKENS_FOR_G / walk.batches[0].numel())
    with tempfile.TemporaryDirectory(prefix="streams-", dir=task.scratch) as folder:
        for number in tracked(numbers, "calibrating"):
            torch.save(moved_to(streams[:few], "cpu"), Path(folder, str(number)))
            with walk.in_hand(model, number) as hand:
                _store_inputs(hand, streams, keys, put)
            layers |= {
                name: torch.tensor([keys[name], 0, bool(each.shortcut)])
                for name, each in hand.readers.items()
            }

        generator = seeded_generator(seed, "calibration rows")
        gradients = [
            _gradient_at_the_end(model, task, *each, generator)
            for each in zip(walk.batches, streams[:few], strict=False)
        ]
        errors = torch.zeros(walk.stack.depth)
        del streams
        for number in tracked(numbers[::-1], "weighing the blocks"):
            entered = moved_to(torch.load(Path(folder, str(number)), weights_only=True), task.device)
            with walk.in_hand(model, number) as hand:
                errors[number] = _store_gradients(hand, entered, gradients, keys, put)
    put("layers", layers)
    put("blocks", {"errors": errors})


def _store_inputs(hand: BlockInHand, streams: list[Tensor], keys: dict[str, int], put: Put) -> None:
    """Store each layer's H, and move the streams past the block. H is about zero, since few have a bias."""
    sources = {name: (each.step.all_input_nodes[0], each.shortcut) for name, each in hand.readers.items()}
    watched = {source: name for name, source in sources.items()}  # Queries, keys and values share their H.
    sums = {name: MomentSums() for name in watched.values()}
    for batch, stream in enumerate(streams):
        streams[batch], seen = hand.passed(stream, sums)
        for name, each in seen.items():
            sums[name].add(each.x[None], each.x[None, :, :0], each.weights)
    for source, own in watched.items():
        moments = sums[own].result()
        gram = moments.about(0 * moments.x, moments.y).gram
        if not gram.isfinite().all():
            raise Diverged(
                "the model's activations on the calibration text are NaN or infinite. Check its weights."
            )
        for name in (name for name in sources if sources[name] == source):
            stored = {"gram": gram, "mean": 0 * moments.x, "rows": torch.tensor(sums[own].rows)}
            stored["weights"] = weights_of(hand.readers[name].layer)
            put(f"moments-{keys[name]}", {part: value.float() for part, value in stored.items()})


@torch.enable_grad()
def _gradient_at_the_end(
    model: nn.Module, task: Task, inputs: Tensor, stream: Tensor, generator: torch.Generator
) -> Tensor:
    logits = task.structure.stack.exit(model, inputs, stream := stream.detach().requires_grad_())
    return torch.autograd.grad(task.objective.label_free_loss(logits, generator), stream)[0]


def _store_gradients(
    hand: BlockInHand, entered: list[Tensor], gradients: list[Tensor], keys: dict[str, int], put: Put
) -> float:
    """Store each layer's G, and move the gradients ahead of the block. Returns the error of dropping it."""
    sums = dict.fromkeys(hand.readers, torch.zeros(()))
    windows, above, added, weights = sum(map(len, entered)), [], [], []
    for batch, stream in enumerate(entered):
        with torch.enable_grad():
            left, seen = hand.passed(stream.requires_grad_(), hand.readers)
            wanted = [stream, *(each.z for each in seen.values())]
            above.append(gradients[batch].flatten(0, 1))
            gradients[batch], *found = torch.autograd.grad(
                left, wanted, gradients[batch], materialize_grads=True
            )
        sums = {name: sums[name] + gradient_sums(wide(g)[None]) for name, g in zip(seen, found, strict=True)}
        added.append((left - stream).flatten(0, 1))
        weights.append(token_weights(stream, left))
    for name, g in sums.items():
        put(
            f"gradients-{keys[name]}",
            {part: value.float() for part, value in stored_gradients(g.double() / windows).items()},
        )
    g, shares = torch.cat(above), torch.cat(weights) / torch.cat(weights).sum()
    delta = torch.cat(added)
    return float(((delta @ (g.T @ g / windows)) * delta).sum(dim=1) @ shares)
