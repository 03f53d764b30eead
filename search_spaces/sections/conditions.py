"""What every trial has in common, whether a study's file or the arguments of `prunetune.prune` say it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from search_spaces.reading.letter_case import spelt_as
from search_spaces.reading.references import anchor_paths
from search_spaces.sections.base import Count, Section, Seed, problems_under
from search_spaces.sections.data import DataSpec
from search_spaces.sections.latency import LatencyKey
from search_spaces.sections.metrics import LANGUAGE, TaskName
from search_spaces.sections.recipe import Finetuning, FinetuningRecipe, Recipe, gentle

SizeMeasure = Literal["params", "macs", "units", "latency"]
RoundTo = Annotated[Count, Field(le=256)]


def usual_calibration(task: Any) -> int:
    """The samples that calibration takes by default. Each window of a language model has hundreds of rows."""
    return 256 if task == LANGUAGE else 1024


def usual_method_epochs(task: Any) -> int:
    return 1 if task == LANGUAGE else 3


def is_uniform(written: bool | None, task: Any) -> bool:
    return task == LANGUAGE if written is None else written


class Conditions(Section):
    """The part of a study that a method may read. `prunetune.prune` has these too, and no study."""

    train: Recipe
    method_epochs: Count
    finetune: FinetuningRecipe
    calibration: Count
    size: SizeMeasure
    latency: LatencyKey = None
    ignore: list[str]
    round_to: RoundTo
    uniform: bool = False
    diagnostics: bool
    has_weights: bool  # Whether the initial weights are trained ones.
    total_epochs: int = 0  # The epochs that every model gets with `effort: equal`.
    earlier_epochs: list[int] = []  # The dense model's epochs whose weights are stored, beside the last.

    @property
    def method_recipe(self) -> Recipe:
        """The recipe for a method that trains a model of its own."""
        return self.train.lasting(self.method_epochs)

    def finetuning_after(self, epochs: int) -> Finetuning:
        """The fine-tuning for a model that has already trained for `epochs`."""
        return self.finetune.lasting(max(self.finetune.epochs, self.total_epochs - epochs))

    @property
    def dense_finetuning(self) -> Finetuning:
        """The fine-tuning for a model that is cut from the dense one, and for the control."""
        return self.finetuning_after(self.train.epochs)


class PruneArguments(Section):
    """The checked arguments. `task` and `data` are None where the caller hands over the object itself."""

    conditions: Conditions
    task: TaskName | None
    data: DataSpec | None
    seed: Seed
    check_labels: bool = True

    @classmethod
    def read(
        cls, task: Any, data: Mapping[str, Any] | None, seed: Any, check_labels: Any = True, **conditions: Any
    ) -> "PruneArguments":
        written = {"task": task, "data": None if data is None else dict(data), "seed": seed}
        anchor_paths(written, Path.cwd())
        task = spelt_as(task, [LANGUAGE])
        usual = {"calibration": usual_calibration(task), "method_epochs": usual_method_epochs(task)}
        conditions |= {key: each for key, each in usual.items() if conditions.get(key) is None}
        conditions["uniform"] = is_uniform(conditions.get("uniform"), task)
        if task == LANGUAGE:
            conditions["train"] = gentle(conditions["train"], task)
        with problems_under():
            checked = Conditions.model_validate(conditions | {"diagnostics": False, "has_weights": True})
            arguments = cls.model_validate(written | {"conditions": checked, "check_labels": check_labels})
        if arguments.data:
            with problems_under("data"):
                arguments.data.require_fit_for(arguments.task or "")
        return arguments
