"""Each layer in turn is fitted to give what it gave before pruning, from the inputs that it now gets."""

import tempfile
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from trainables.layers.modes import evaluating
from trainables.recovery.calibration import ridge
from trainables.recovery.calibration.moments import MomentSums
from trainables.recovery.calibration.readers import Reader, Readers, by_group
from trainables.recovery.calibration.recording import OtherPath, Replay
from trainables.recovery.calibration.samples import CalibrationSamples, recorder
from trainables.recovery.calibration.stage import Calibration
from trainables.recovery.judging import Judge, LastFits
from trainables.recovery.refit.layer_fit import first_guess, fit_layer
from trainables.recovery.steps import Damage, Mended
from trainables.runtime.nested import leaves
from trainables.runtime.progress import tracked
from trainables.surgery.whole_layers import notes_by_reason
from trainables.task import Task
from trainables.training.resuming import Tensors

MOST_BYTES_HELD = 1 << 29  # What the waiting batches have beyond that goes to disk.


@dataclass(frozen=True)
class Arrival:
    """One batch ahead of one layer."""

    reader: Reader
    x: Tensor
    shortcut: Tensor | None


class Walk:
    """Each batch runs through each layer once, and only as far as it is asked for."""

    def __init__(
        self, model: nn.Module, samples: CalibrationSamples, scratch: Path, sum_takers: Collection[str] = ()
    ) -> None:
        self._samples, self._scratch, self._readers_for = samples, scratch, recorder(model, sum_takers)
        self._waiting: dict[int, tuple[Readers, Replay]] = {}
        self._held: dict[int, int] = {}  # The bytes of each waiting batch that is in memory.
        self.readers = self._readers_for(samples[0], False)

    def arrive(self, batch: int, layer: str) -> Arrival | None:
        """Run a batch up to a layer, and return what arrives, or None if it does not pass through it."""
        try:
            return self._go_on(batch, layer, *self._resumed(batch, layer) or self._started(batch, anew=False))
        except OtherPath:
            return self._go_on(batch, layer, *self._started(batch, anew=True))

    def _started(self, batch: int, anew: bool) -> tuple[Readers, Replay]:
        readers = self._readers_for(inputs := self._samples[batch], anew)
        return readers, Replay(readers.recording, inputs)

    def _resumed(self, batch: int, layer: str) -> tuple[Readers, Replay] | None:
        if batch not in self._waiting:
            return None
        readers, replay = self._waiting.pop(batch)
        if self._held.pop(batch, None) is None:
            replay.values = torch.load(self._scratch / str(batch), weights_only=True)
        reader = readers.by_name.get(layer)
        is_behind = reader is not None and not replay.has_passed(reader.step)
        return (readers, replay) if is_behind and readers.recording.is_complete else None

    def _go_on(self, batch: int, layer: str, readers: Readers, replay: Replay) -> Arrival | None:
        if (reader := readers.by_name.get(layer)) is None:
            replay.finish()  # It raises if the recording is another batch's, and this one goes elsewhere.
            return None
        replay.run_until(reader.step)
        values = replay.values
        self._waiting[batch] = readers, replay
        size = sum(each.untyped_storage().nbytes() for each in leaves(values) if isinstance(each, Tensor))
        if size + sum(self._held.values()) <= MOST_BYTES_HELD:
            self._held[batch] = size
        else:
            torch.save(values, self._scratch / str(batch))  # Views of one tensor stay views of it.
            replay.values = {}
        return Arrival(reader, *reader.received(values))


@dataclass(frozen=True)
class Refit:
    """The step that mends weighted layers. Its notes name those that needed it, and kept their weights."""

    calibration: Calibration
    task: Task
    judge: Judge | None = None  # It says how far a model with factors is refitted.
    only_the_hurt: bool = False  # Whether it leaves the layers that have merely got other inputs.

    @torch.no_grad()
    def mend(self, model: nn.Module, damage: Damage, mended: frozenset[str]) -> Mended:
        if not damage.changed:
            return Mended()
        calibration, task = self.calibration, self.task
        last = LastFits(self.judge) if damage.second_factors and self.judge else None
        with evaluating(model), tempfile.TemporaryDirectory(prefix="refit-", dir=task.scratch) as scratch:
            takers = {
                name for name, _ in model.named_modules() if damage.dense_name(name) in calibration.sum_takers
            }
            walk = Walk(model, calibration.samples(model), Path(scratch), takers)
            others = frozenset(walk.readers.by_name) if self.only_the_hurt else task.ignored
            obstacles = _fit_in_turn(walk, damage, calibration, others, last)
        if last:
            last.undo_if_better(model)
        in_order = {name: obstacles[name] for name, _ in model.named_modules() if name in obstacles}
        notes = notes_by_reason("not refitted", in_order)
        return Mended(frozenset(damage.hurt - obstacles.keys()), tuple(notes))


def _fit_in_turn(
    walk: Walk, damage: Damage, calibration: Calibration, ignored: frozenset[str], last: LastFits | None
) -> dict[str, str]:
    """Fit the layers. Returns what was in the way of each that has lost inputs or weights, and is left."""
    readers, hurt, last_ridge = walk.readers, damage.hurt, ridge.USUAL_RIDGE
    known = dict.fromkeys(readers.by_name, "no calibration sample reaches it as before") | readers.obstacles
    obstacles = {name: known.get(name, "it is not called as a plain layer") for name in hurt}
    changed = [calls[0] for name, calls in readers.recording.calls.items() if name in damage.changed]
    for name, reader in tracked(readers.by_name.items(), "refitting"):
        gets_other_inputs = name not in ignored and any(step < reader.step for step in changed)
        if (dense := damage.dense_name(name)) not in calibration or not (name in hurt or gets_other_inputs):
            continue
        if not reader.layer.weight.requires_grad:
            obstacles |= {name: "it is frozen"} if name in hurt else {}
        elif (sums := _sums(walk, name, calibration.rows(dense), damage.kept_outputs.get(name)))[0].rows:
            if last:
                last.before_fitting(reader.layer.weight, reader.layer.bias, reader.running_mean)
            guess = first_guess(name, reader.layer, damage, calibration)
            last_ridge = fit_layer(name, reader, sums, guess, damage, last_ridge)
            obstacles.pop(name, None)
    return obstacles


def _sums(
    walk: Walk, name: str, drawn: Iterable[tuple[int, Tensors]], kept: Tensor | None
) -> tuple[MomentSums, MomentSums]:
    """A layer's sums over the rows that are fitted, and over those that are held out."""
    sums, units = (MomentSums(), MomentSums()), slice(None) if kept is None else kept.nonzero().flatten()
    for batch, rows in drawn:
        arrival = walk.arrive(batch, name)
        # Code that branches on its activations may go another way than it did before pruning.
        if arrival is None or (arrival.shortcut is None and "shortcut_share" in rows):
            continue
        reader, places, targets = arrival.reader, rows["places"].long(), rows["targets"][:, units]
        if reader.step.meta["shape"].numel() != rows["positions"] * targets.shape[1]:
            continue
        if arrival.shortcut is not None and "shortcut_share" in rows:
            targets = targets - reader.by_position(arrival.shortcut)[places] * rows["shortcut_share"][units]
        if reader.layer.bias is not None:
            targets = targets - reader.layer.bias
        for part, chosen in zip(sums, (~rows["held_out"], rows["held_out"]), strict=True):
            if chosen.any():
                x = reader.rows(arrival.x, places[chosen])
                part.add(x, by_group(reader.layer, targets[chosen]), rows["weights"][chosen])
    return sums
