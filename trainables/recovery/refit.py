"""Each layer in turn is fitted to give what it gave before pruning, from the inputs that it now gets."""

import tempfile
from collections import defaultdict
from pathlib import Path

import torch
from torch import Tensor, nn

from trainables.layers import evaluating
from trainables.recovery import ridge
from trainables.recovery.calibration import Calibration
from trainables.recovery.damage import Damage
from trainables.recovery.layer_fit import first_guess, fit_layer
from trainables.recovery.moments import MomentSums
from trainables.recovery.norms import restate_batch_norms
from trainables.recovery.readers import by_group
from trainables.recovery.walk import Walk
from trainables.task import Task

_MOST_NAMED = 6


@torch.no_grad()
def refit(model: nn.Module, damage: Damage, calibration: Calibration, task: Task) -> list[str]:
    """In place. Returns notes on the layers that needed it, and have kept their weights."""
    masked, samples = damage.masked, calibration.samples(model)
    hurt, changed = masked | damage.kept_inputs.keys(), masked | damage.kept_outputs.keys() | damage.added
    with evaluating(model), tempfile.TemporaryDirectory(prefix="refit-", dir=task.scratch) as scratch:
        walk, last_ridge = Walk(model, samples, Path(scratch)), ridge.USUAL_RIDGE
        readers, calls = walk.readers, walk.readers.recording.calls
        start = min((calls[name][0] for name in changed if name in calls), default=None)
        obstacles = dict.fromkeys(hurt, "it is not called as a plain layer") | readers.obstacles
        for name, reader in readers.by_name.items():
            is_affected = name in hurt or (
                start is not None and reader.step > start and name not in task.ignored
            )
            if not is_affected or name not in calibration:
                continue
            if not reader.layer.weight.requires_grad:
                obstacles[name] = "it is frozen"
                continue
            sums = _sums(walk, name, calibration, damage.kept_outputs.get(name))
            if sums[0].rows:
                guess = first_guess(name, reader.layer, damage, calibration)
                last_ridge = fit_layer(name, reader, sums, guess, damage, last_ridge)
                obstacles.pop(name, None)
        del walk
        if start is not None:
            restate_batch_norms(model, samples)
    return _notes(
        {name: obstacles[name] for name, _ in model.named_modules() if name in hurt & obstacles.keys()}
    )


def _sums(
    walk: Walk, name: str, calibration: Calibration, kept: Tensor | None
) -> tuple[MomentSums, MomentSums]:
    """Over the rows that are fitted, and over those that are held out."""
    sums, units = (MomentSums(), MomentSums()), slice(None) if kept is None else kept.nonzero().flatten()
    for batch, rows in calibration.rows(name):
        arrival = walk.arrive(batch, name)
        # Code that branches on its activations may go another way than it did before pruning.
        if arrival is None or (arrival.shortcut is not None) < ("shortcut_share" in rows):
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


def _notes(obstacles: dict[str, str]) -> list[str]:
    by_reason = defaultdict(list)
    for name, reason in obstacles.items():
        by_reason[reason].append(name)
    return [f"not refitted: {listed(names)} ({reason})." for reason, names in by_reason.items()]


def listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
