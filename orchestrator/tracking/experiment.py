"""Which MLflow experiment holds a study's runs."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from orchestrator.tracking.internals import VIEW_TAG, experiment_tags
from search_spaces.errors import InputError
from search_spaces.sections.metrics import Metric
from search_spaces.study import Study

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment


def experiment_names(study: Study, on_server: bool) -> Iterator[str]:
    """Yield names for the study's experiment, of which the first that is not deleted is used.

    A deleted experiment takes no runs, but keeps its name.
    """
    name = study.tracking.experiment or study.name
    if name == "Default" and not on_server:  # MLflow's default keeps its files in the working folder.
        name += " study"
    yield name
    yield from (f"{name} ({number})" for number in itertools.count(2))


def require_path_on_databricks(study: Study, uri: str) -> None:
    name = next(experiment_names(study, on_server=True))
    if uri.partition("://")[0] == "databricks" and not name.startswith("/"):
        raise InputError(
            f"on Databricks an experiment is a workspace path, not {name!r}; "
            "give one with --set tracking.experiment=/Users/YOU/NAME."
        )


def open_experiment(client: "MlflowClient", study: Study, artifacts: str | None, metric: Metric) -> str:
    """Find or create the experiment, and return its id. `artifacts` is None if a server places its files."""
    from mlflow import MlflowException

    names = experiment_names(study, on_server=artifacts is None)
    while found := client.get_experiment_by_name(name := next(names)):
        if found.lifecycle_stage == "active":
            return found.experiment_id
    try:
        return client.create_experiment(name, artifacts, experiment_tags(metric))
    except MlflowException:
        if found := client.get_experiment_by_name(name):  # Another study was quicker.
            return found.experiment_id
        raise


def surprises(experiment: "Experiment", study: Study, on_server: bool) -> Iterator[str]:
    """Yield a sentence for each thing about the study's experiment that its user would not expect."""
    if experiment.name != (wanted := next(experiment_names(study, on_server))):
        yield f"MLflow's experiment {wanted!r} is deleted, so this study's runs go to {experiment.name!r}."
    place = experiment.artifact_location
    if (
        not on_server
        and VIEW_TAG in experiment.tags
        and place.endswith(f"/mlruns/{experiment.experiment_id}")
    ):
        yield (
            f"MLflow's experiment {experiment.name!r} keeps its files in {place}, in the working folder of "
            "its first study. If that does not last, name a new one in tracking.experiment."
        )
