"""The arguments of `prunetune.prune`, checked as the same keys of a study file are."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from search_spaces.errors import KeyProblem
from search_spaces.reading.references import anchor_paths
from search_spaces.sections.base import Section, Seed, first_problem
from search_spaces.sections.conditions import Conditions
from search_spaces.sections.data import DataSpec
from search_spaces.sections.metrics import TaskName


class PruneArguments(Section):
    """`task` is None for an Objective that is handed over, and `data` for data that is."""

    conditions: Conditions
    task: TaskName | None
    data: DataSpec | None
    seed: Seed

    @classmethod
    def read(
        cls, task: Any, data: Mapping[str, Any] | None, seed: Any, **conditions: Any
    ) -> "PruneArguments":
        written = {"task": task, "data": None if data is None else dict(data), "seed": seed}
        anchor_paths(written, Path.cwd())
        try:
            checked = Conditions.model_validate(conditions | {"diagnostics": False, "has_weights": True})
            arguments = cls.model_validate(written | {"conditions": checked})
        except ValidationError as error:
            raise first_problem(error) from None
        try:
            if arguments.data:
                arguments.data.require_fit_for(arguments.task or "")
        except KeyProblem as problem:
            raise KeyProblem(("data", *problem.path), problem.problem) from None
        return arguments
