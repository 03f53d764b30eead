"""One pass of a model over the calibration data, forward and back. It needs no labels."""

from typing import Any

import torch
from torch import Tensor, nn

from trainables.batches import Inputs
from trainables.layers import copied, per_unit, recurrent_gradients, unit_axis
from trainables.outcome import Diverged
from trainables.recovery.layer_rows import LayerRows, Put, Seen
from trainables.recovery.readers import Reader, Readers
from trainables.recovery.recording import OtherPath, Replay
from trainables.recovery.samples import Samples, batch_size_for, recorder, temperature_for
from trainables.seeds import seeded_generator
from trainables.task import Task

_LEAST_SHARE_OF_SUM = 0.01  # A unit that adds less would need huge weights to correct the shortcut.


@torch.enable_grad()
def calibrate(model: nn.Module, task: Task, seed: int, put: Put) -> None:
    """For each layer, it stores H and G, and the rows that a refit aims at."""
    model = copied(model).eval().requires_grad_(False)
    batch_size, keys = (
        batch_size_for(model, task),
        {name: key for key, (name, _) in enumerate(model.named_modules())},
    )
    samples, readers_for = Samples(task, seed, batch_size, model), recorder(model)
    generator = seeded_generator(seed, "calibration rows")
    layers: dict[str, LayerRows] = {}

    def take_in(batch: int, inputs: Inputs, anew: bool) -> None:
        readers = readers_for(inputs, anew)
        wanted = [name for name in readers.by_name if name not in layers or layers[name].wants_more]
        with recurrent_gradients(model):
            seen, outputs = _run(readers, wanted, inputs)
        loss = task.objective.label_free_loss(outputs, generator, temperature_for(task))
        if not loss.isfinite():
            raise Diverged(
                "the model's outputs on the calibration data are NaN or infinite. Check its values."
            )
        for name, each, gradient in zip(wanted, seen, _gradients(loss, seen), strict=True):
            rows = layers.setdefault(name, LayerRows(each.reader.layer, keys[name], samples, put))
            rows.add(batch, each, gradient, generator)

    for batch, inputs in enumerate(samples):
        try:
            take_in(batch, inputs, anew=False)
        except OtherPath:
            take_in(batch, inputs, anew=True)
    put("layers", {name: rows.close() for name, rows in layers.items() if rows.has_rows})
    put("batches", {"size": torch.tensor(batch_size)})


def _run(readers: Readers, wanted: list[str], inputs: Inputs) -> tuple[list[Seen], Any]:
    replay, seen = Replay(readers.recording, inputs), []
    for reader in map(readers.by_name.__getitem__, wanted):
        replay.run_until(reader.step)
        x, shortcut = reader.received(replay.values)
        z = replay.advance().requires_grad_()
        replay.values[reader.step.name] = z.clone()  # An activation may work in place.
        seen.append(Seen(reader, x, z, *_target(reader, z.detach(), shortcut)))
    return seen, replay.finish()


def _target(reader: Reader, z: Tensor, shortcut: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Ahead of a sum it is the whole sum, in the units of z. Also what the shortcut was multiplied by."""
    if reader.slope is None or shortcut is None:
        return z, None
    matters = reader.slope.abs() * z[0].norm() > _LEAST_SHARE_OF_SUM * shortcut[0].norm()
    share = reader.slope.reciprocal().where(matters, 0)
    return z.addcmul(shortcut, per_unit(share, z, unit_axis(reader.layer))), share


def _gradients(loss: Tensor, seen: list[Seen]) -> list[Tensor]:
    """Where none arrives, as behind an argmax, an error counts by its size relative to z."""
    outputs = [each.z for each in seen]
    found = torch.autograd.grad(loss, outputs, allow_unused=True) if loss.requires_grad and seen else None
    return [
        torch.ones_like(z) / z.detach()[0].norm().clamp_min(1e-12) if gradient is None else gradient
        for z, gradient in zip(outputs, found or [None] * len(seen), strict=True)
    ]
