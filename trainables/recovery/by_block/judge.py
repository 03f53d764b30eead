"""Judging a language model's repairs by each held-out window's loss, since its logits are too many."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import torch
from torch import nn

from trainables.data.dataset import Split
from trainables.layers.copying import load_into
from trainables.objectives.language import Language
from trainables.recovery.judging import Answer, Judge, Mark
from trainables.runtime.batches import moved_to
from trainables.runtime.seeds import seeded_generator

_JUDGED_TOKENS = 4096
_KEPT_POSITIONS = 4  # The logits of so many last tokens show how far the outputs have moved.


class WindowJudge(Judge):
    """A window's hundreds of labels leave so little noise that the loss needs no dense model beside it."""

    @cached_property
    def samples(self) -> Split:
        val = self._task.data.val
        return val.sample(
            max(2, _JUDGED_TOKENS // val.inputs.shape[1]), seeded_generator(self._seed, "judging")
        )

    @torch.no_grad()
    def answers(self, model: nn.Module) -> list[Answer]:
        objective = self._task.objective
        assert isinstance(objective, Language)
        return [
            ((logits[:, -_KEPT_POSITIONS:].clone(), (objective.predict(logits, targets),)), targets)
            for logits, targets in objective.answers(model, self.samples, "judging")
        ]

    def mark_of(self, answers: list[Answer]) -> Mark:
        objective, losses = self._task.objective, torch.cat([own for (_, (own,)), _ in answers]).cpu()
        if not losses.exp().isfinite().all():
            return Mark()
        loss = float(losses.mean())
        return Mark(
            loss, loss, objective.scores(losses, None)["score"], objective.contributions(losses, None)
        )

    @contextmanager
    def remembering(self, model: nn.Module) -> Iterator[Callable[[], None]]:
        """The values wait on disk, since a second copy of the model may not fit."""
        blocks = self._task.structure.stack.blocks(model)
        with tempfile.TemporaryDirectory(prefix="blocks-", dir=self._task.scratch) as folder:
            for name, block in blocks.named_children():
                torch.save(moved_to(block.state_dict(), "cpu"), Path(folder, name))

            def go_back() -> None:
                for name, block in blocks.named_children():
                    load_into(block, torch.load(Path(folder, name), weights_only=True))

            yield go_back
