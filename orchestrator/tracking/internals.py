"""All that we rely on in MLflow without a public call: its tables, and its UI's links and views.

pyproject.toml caps MLflow at the tested minor version. tests/orchestrator/tracking/test_internals.py names
whatever an upgrade has changed.
"""

import json
import sqlite3
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from typing import Any, Literal

from orchestrator.ledger.folder import StudyFolder
from search_spaces.sections.metrics import Metric

# MLflow stores absolute paths to artifacts, and has no call to change them.
PLACE_EXPERIMENTS = "UPDATE experiments SET artifact_location = :here"
_RELOCATIONS = (
    PLACE_EXPERIMENTS,
    "UPDATE runs SET artifact_uri = :here || '/' || run_uuid || '/artifacts'",
    "UPDATE logged_models SET artifact_location = :here || '/models/' || model_id || '/artifacts'",
)
# A registered version has its own copy of the path to its logged model's files.
_RELOCATE_VERSIONS = """
    UPDATE model_versions SET storage_location = :here || '/models/' || model_id || '/artifacts'
    FROM logged_models WHERE storage_location = artifact_location AND experiment_id = :id
"""

_VIEW_PREFIX, _VIEW = "mlflow.sharedViewState.", "trials"
VIEW_TAG = _VIEW_PREFIX + _VIEW

Axis = tuple[str, Literal["PARAM", "METRIC"]]


def runs_page(folder: StudyFolder, names: Iterable[str]) -> str:
    """The UI's path to the runs of the first experiment in `names` that is not deleted."""
    experiments = {}
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(folder.mlflow_file)) as database:
        query = "SELECT name, experiment_id, lifecycle_stage FROM experiments"
        experiments = {name: (number, stage) for name, number, stage in database.execute(query)}
    for name in names:
        if name not in experiments:
            break
        number, stage = experiments[name]
        if stage == "active":
            return f"/#{_view_page(number, _VIEW)}"
    return "/#/experiments"


def model_page(experiment: str, model: str) -> str:
    """The UI's link to a logged model."""
    return f"#/experiments/{experiment}/models/{model}?workflowType=machine_learning"


def charts_page(experiment: str, view: str) -> str:
    """The UI's link to the charts of a saved view."""
    return f"#{_view_page(experiment, view)}&compareRunsMode=CHART"


def _view_page(experiment: str, view: str) -> str:
    # Without workflowType, MLflow opens on its GenAI pages.
    return f"/experiments/{experiment}/runs?workflowType=machine_learning&viewStateShareKey={view}"


def charts_view(view: str, title: str, query: str, axes: list[Axis], scores: list[str]) -> tuple[str, str]:
    """The experiment's tag that saves a view with two charts of the runs that `query` finds.

    One has parallel coordinates. The other has the last of `scores` over the `axes`: as contours for two.
    """
    parallel = {
        "type": "PARALLEL",
        "selectedParams": [name for name, kind in axes if kind == "PARAM"],
        "selectedMetrics": [name for name, kind in axes if kind == "METRIC"] + scores,
        "showAllRuns": True,
    }
    plane = {"type": "CONTOUR" if len(axes) == 2 else "SCATTER"} | {
        f"{letter}axis": {"key": name, "type": kind}
        for letter, (name, kind) in zip("xyz", [*axes, (scores[-1], "METRIC")], strict=False)
    }
    shared = {"metricSectionId": view, "runsCountToCompare": 1000, "isGenerated": False, "deleted": False}
    section = {"uuid": view, "name": title, "display": True, "isReordered": True, "deleted": False}
    state = {
        "searchFilter": query,
        "orderByKey": f"metrics.`{scores[-1]}`",
        "runsHiddenMode": "SHOW_ALL",
        "isAccordionReordered": True,
        "compareRunSections": [section | {"isGenerated": False, "columns": 2}],
        "compareRunCharts": [
            each | shared | {"uuid": f"{view}-{each['type']}"} for each in (plane, parallel)
        ],
    }
    return _saved_view(view, title, state)


def _saved_view(view: str, name: str, state: dict[str, Any]) -> tuple[str, str]:
    saved = {"name": name, "createdAt": int(1000 * time.time()), "state": json.dumps(state)}
    return f"{_VIEW_PREFIX}{view}", json.dumps(saved)


def experiment_tags(metric: Metric) -> dict[str, str]:
    """Tags that save a view. Without it, the UI folds all trials under their parent and shows no figure."""
    columns = {
        "metrics": (f"val_{metric.name}", f"test_{metric.name}", "size", "speedup"),
        "tags": ("kind", "status", "selected"),
    }
    state = {
        "orderByKey": f"metrics.`val_{metric.name}`",
        "orderByAsc": not metric.higher_is_better,
        "selectedColumns": [f"{kind}.`{name}`" for kind, names in columns.items() for name in names],
    }
    key, view = _saved_view(_VIEW, f"Trials by {metric.title}", state)
    return {"mlflow.experimentKind": "custom_model_development", key: view}


def relocate_artifacts(folder: StudyFolder) -> None:
    """Point the folder's own MLflow database at the folder, wherever it now is."""
    if not folder.mlflow_file.is_file():
        return
    here = {"here": folder.artifacts.resolve().as_uri()}
    # A database that is read-only, or not yet set up, is for MLflow to deal with.
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(folder.mlflow_file)) as database, database:
        elsewhere = (
            "SELECT experiment_id FROM experiments WHERE experiment_id != 0 AND artifact_location != :here"
        )
        for (experiment,) in database.execute(elsewhere, here).fetchall():
            database.execute(_RELOCATE_VERSIONS, here | {"id": experiment})
            for update in _RELOCATIONS:
                database.execute(f"{update} WHERE experiment_id = :id", here | {"id": experiment})
