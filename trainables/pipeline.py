"""A trial's course: prune, train through the method's segments, and fine-tune. It can be picked up midway."""

import math
from collections.abc import Generator, Iterator
from dataclasses import asdict
from typing import NamedTuple

from torch import nn

from search_spaces.errors import InputError
from search_spaces.records.columns import EPOCH_METRICS, LEADERBOARD_ONLY, is_extra
from trainables.layers.copying import load_into
from trainables.layers.factors import Split, empty_factors
from trainables.methods.base import AnyMethod, Pruned, require_fit
from trainables.outcome import FINETUNING, Diverged, NotApplicable, Outcome, Spent
from trainables.recovery.distillation import teacher_terms
from trainables.recovery.steps import Damage, repair
from trainables.runtime.seeds import seeded
from trainables.training.resuming import Checkpoint, Checkpointer, Tensors
from trainables.training.trainer import Segment, Trainer


class Finished(NamedTuple):
    """A trial that has run to its end in this process."""

    method: AnyMethod
    pruned: Pruned
    outcome: Outcome


def prune_and_finetune(
    method: AnyMethod, outcome: Outcome, checkpointer: Checkpointer
) -> Generator[None, None, Pruned]:
    """Run a trial, and pause after each epoch. After a worker's death, training goes on where it stood."""
    task = method.task
    with seeded(method.seed, "pruning"):
        pruned = method.prune()
    outcome.solved = {
        name: value for name, value in pruned.solved.items() if getattr(method.settings, name, None) is None
    }
    outcome.figures |= pruned.spent.figures | _checked_figures(pruned)
    segments = [*pruned.segments, _finetuning(method, pruned)]
    untuned: Tensors = {}  # The weights before fine-tuning, which may be wanted back.

    if saved := checkpointer.load():
        before = Outcome.from_dict(saved.plain_data["outcome"])
        outcome.history, outcome.figures = before.history, before.figures
        pruned.notes[:] = saved.plain_data["notes"]
        method.restore(pruned.model, saved.tensors["method"])
        untuned = saved.tensors.get("untuned", {})
    start = saved.plain_data["segment"] if saved else 0
    for segment in segments[:start]:
        segment.at_end(pruned.model)
    if saved:
        _restore_factors(pruned, saved.plain_data["splits"])

    for number, segment in enumerate(segments[start:], start):
        if segment is segments[-1] and not saved:
            _measure_pruned(method, pruned, outcome)
            if segment.recipe.epochs:
                untuned = _weights_of(pruned.model)
        trainer = Trainer(pruned.model, segment, task, method.seed, pruned.masks)
        if saved:
            trainer.restore(saved.tensors, outcome.history[-1].number)
            saved = None
            yield  # The scheduler may not have heard of that epoch.
        try:
            yield from _train(method, pruned, trainer, number, outcome, checkpointer, untuned)
        except Diverged:
            # A study reports the failure, so that the rate gets mended. Only a refit is worth more than that.
            if not untuned or (task.is_of_a_study and not method.refits):
                raise
            return _checked(method, _as_untuned(pruned, untuned, "diverged"))
    if untuned and not _finetuning_helped(method, pruned.model, untuned, outcome):
        return _checked(method, _as_untuned(pruned, untuned, "did not help on validation data"))
    pruned.repairs |= {FINETUNING: True} if untuned else {}
    return _checked(method, pruned)


def _restore_factors(pruned: Pruned, splits: dict[str, list[int]]) -> None:
    """Give the model the shapes of the factors that it got after the method's own training."""
    for name in [name for name in splits if name not in pruned.splits]:
        pruned.splits[name] = split = Split(*splits[name])
        pruned.model.set_submodule(name, empty_factors(pruned.model.get_submodule(name), split))


def _finetuning(method: AnyMethod, pruned: Pruned) -> Segment:
    recipe = method.task.conditions.finetuning_after(pruned.epochs_before_finetuning)
    if method.finetune_rate:
        recipe = recipe.model_copy(update={"lr": method.finetune_rate})
    terms = [*pruned.finetune_terms, *teacher_terms(method.task, method.seed)]
    return Segment(FINETUNING, recipe, terms, recipe.warmup_epochs)


def _finetuning_helped(method: AnyMethod, model: nn.Module, untuned: Tensors, outcome: Outcome) -> bool:
    judge, merit = method.judge, method.task.objective.metric.merit
    gain = merit(outcome.history[-1].val_score) - merit(outcome.figures["pruned_score"])
    if gain and judge.has_labels and method.task.data.held_out is None:  # All of the split has judged it.
        return gain > 0
    new, tuned = judge.mark(model), _weights_of(model)
    load_into(model, untuned)
    old = judge.mark(model)
    load_into(model, tuned)
    return judge.is_trained_better(new, old)


def _weights_of(model: nn.Module) -> Tensors:
    return {name: each.clone() for name, each in model.state_dict().items()}


def _checked(method: AnyMethod, pruned: Pruned) -> Pruned:
    """The finished model, once it is shown to keep the dense one's contract, and to fit its budget."""
    task = method.task
    if breach := task.contract.breach(pruned.model, task.data.example()):
        raise NotApplicable(
            f"the pruned model is broken: {breach}. Name the layers behind that in `ignore`, or use a mask."
        )
    if pruned.repairs.get(FINETUNING):
        _require_budget(method, pruned)
    return pruned


def _require_budget(method: AnyMethod, pruned: Pruned) -> None:
    if method.budget is not None:
        size = method.task.sizer.size(pruned.model, bool(pruned.masks))
        require_fit(size, method.task, method.budget, "the pruned model")


def _as_untuned(pruned: Pruned, weights: Tensors, why: str) -> Pruned:
    pruned.model.eval()  # An epoch that diverged has left it in training mode.
    load_into(pruned.model, weights)
    pruned.model.zero_grad()
    pruned.repairs[FINETUNING] = False
    pruned.notes.append(f"fine-tuning {why}, so the model is as it was before. Try a lower finetune.lr.")
    return pruned


def _checked_figures(pruned: Pruned) -> dict[str, float]:
    """The method's own figures, once each is shown fit to be a column of the table and an MLflow metric."""
    figures, taken = {}, (*LEADERBOARD_ONLY, *EPOCH_METRICS)
    for name, value in pruned.figures.items():
        if not (isinstance(name, str) and name.isidentifier() and is_extra(name)) or name in taken:
            raise InputError(
                f"the figure {name!r} needs a name that is one word, and that no other column has."
            )
        figures[name] = float(value)
        if not math.isfinite(figures[name]):
            raise InputError(f"the figure {name} is {value}. Give a finite number, or leave it out.")
    return figures


def _measure_pruned(method: AnyMethod, pruned: Pruned, outcome: Outcome) -> None:
    task = method.task
    if outcome.history:  # Training has moved what was mended.
        pruned.mended = frozenset()
    with seeded(method.seed, "factorising"):
        method.factorize_last(pruned)
    _require_budget(method, pruned)
    pruned.take_in(repair(pruned.model, Damage(), [method.last_step], pruned.mended))
    scores = task.objective.evaluate(pruned.model, task.data.val)
    outcome.figures |= {f"pruned_{name}": scores[name] for name in ("score", "accuracy") if name in scores}


def _train(
    method: AnyMethod,
    pruned: Pruned,
    trainer: Trainer,
    segment: int,
    outcome: Outcome,
    checkpointer: Checkpointer,
    untuned: Tensors,
) -> Iterator[None]:
    def checkpoint() -> Checkpoint:
        plain_data = {"segment": segment, "outcome": asdict(outcome), "notes": pruned.notes}
        plain_data["splits"] = pruned.splits
        return Checkpoint(plain_data, trainer.state() | {"method": method.state(), "untuned": untuned})

    for epoch in trainer.run():
        outcome.history.append(epoch)
        outcome.figures |= (pruned.spent + Spent.on(outcome.history)).figures
        if method.task.conditions.diagnostics:
            with seeded(method.seed, "diagnostics"):
                method.observe(pruned.model)
        checkpointer.save_if_due(checkpoint)
        yield
