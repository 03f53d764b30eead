"""A trial's course: prune, train through the method's segments, and fine-tune. It can be picked up midway."""

from collections.abc import Generator, Iterator
from dataclasses import asdict

from trainables.measure import accuracy
from trainables.methods.base import AnyMethod, Pruned, require_fit
from trainables.outcome import Outcome
from trainables.seeds import seeded
from trainables.training.checkpoints import Checkpoint, Checkpointer
from trainables.training.trainer import Segment, Trainer, recalibrate_batch_norm

FINETUNING = "fine-tuning"


def prune_and_finetune(
    method: AnyMethod, outcome: Outcome, checkpointer: Checkpointer
) -> Generator[None, None, Pruned]:
    """Pauses after each epoch. After a death, pruning is replayed, and training goes on where it stood."""
    task = method.task
    with seeded(method.seed, "pruning"):
        pruned = method.prune()
    outcome.solved = {
        name: value for name, value in pruned.solved.items() if getattr(method.settings, name, None) is None
    }
    outcome.figures |= {"train_macs": pruned.spent_macs} | pruned.figures
    segments = [*pruned.segments, Segment(FINETUNING, task.study.finetune, pruned.finetune_loss)]

    if saved := checkpointer.load():
        before = Outcome.from_dict(saved.plain_data["outcome"])
        outcome.history, outcome.figures = before.history, before.figures
        pruned.notes[:] = saved.plain_data["notes"]
        method.restore(pruned.model, saved.tensors["method"])
    start = saved.plain_data["phase"] if saved else 0
    for segment in segments[:start]:
        segment.at_end(pruned.model)

    for number, segment in enumerate(segments[start:], start):
        if segment is segments[-1] and not saved:
            _measure_pruned(method, pruned, outcome)
        trainer = Trainer(pruned.model, segment, task.data, method.seed, pruned.masks)
        if saved:
            trainer.restore(saved.tensors, outcome.history[-1].number)
            saved = None
            yield  # The scheduler may not have heard of that epoch.
        yield from _train(method, pruned, trainer, number, outcome, checkpointer)
    return pruned


def _measure_pruned(method: AnyMethod, pruned: Pruned, outcome: Outcome) -> None:
    task = method.task
    if method.budget is not None:
        size = task.sizer.size(pruned.model, bool(pruned.masks))
        require_fit(size, task, method.budget, "the pruned model")
    recalibrate_batch_norm(pruned.model, task.data.train, method.seed)
    outcome.figures["pruned_accuracy"] = accuracy(pruned.model, task.data.val)


def _train(
    method: AnyMethod,
    pruned: Pruned,
    trainer: Trainer,
    segment: int,
    outcome: Outcome,
    checkpointer: Checkpointer,
) -> Iterator[None]:
    def checkpoint() -> Checkpoint:
        # "phase" is the name that released checkpoints have for the segment.
        plain_data = {"phase": segment, "outcome": asdict(outcome), "notes": pruned.notes}
        return Checkpoint(plain_data, trainer.state() | {"method": method.state()})

    for epoch in trainer.run():
        outcome.history.append(epoch)
        outcome.figures["train_macs"] += epoch.macs
        if method.task.study.diagnostics:
            with seeded(method.seed, "diagnostics"):
                method.observe(pruned.model)
        checkpointer.save_if_due(checkpoint)
        yield
