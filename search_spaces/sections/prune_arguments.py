"""The arguments of `prunetune.prune`, checked as the same keys of a study file are."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from search_spaces.reading.references import anchor_paths
from search_spaces.sections.base import Section, Seed, problems_under
from search_spaces.sections.conditions import Conditions
from search_spaces.sections.data import DataSpec
from search_spaces.sections.metrics import TaskName


class PruneArguments(Section):
    """The checked arguments. `task` and `data` are None where the caller hands over the object itself."""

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
        with problems_under():
            checked = Conditions.model_validate(conditions | {"diagnostics": False, "has_weights": True})
            arguments = cls.model_validate(written | {"conditions": checked})
        if arguments.data:
            with problems_under("data"):
                arguments.data.require_fit_for(arguments.task or "")
        return arguments
