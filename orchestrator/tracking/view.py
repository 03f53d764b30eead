"""How MLflow's UI opens a study. Left alone, it folds all trials under their parent and shows no figure."""

import json
import time

_KEY = "trials"
_COLUMNS = {
    "metrics": ("val_accuracy", "test_accuracy", "size", "speedup"),
    "tags": ("kind", "status", "selected"),
}
# The study is the database's first experiment. Without workflowType, MLflow opens on its GenAI pages.
RUNS_PAGE = f"/#/experiments/1/runs?workflowType=machine_learning&viewStateShareKey={_KEY}"


def experiment_tags() -> dict[str, str]:
    """A saved view, in the form that the UI stores its own."""
    state = {
        "orderByKey": "metrics.`val_accuracy`",
        "orderByAsc": False,
        "selectedColumns": [f"{kind}.`{name}`" for kind, names in _COLUMNS.items() for name in names],
    }
    view = {"name": "Trials by accuracy", "createdAt": int(1000 * time.time()), "state": json.dumps(state)}
    return {
        "mlflow.experimentKind": "custom_model_development",
        f"mlflow.sharedViewState.{_KEY}": json.dumps(view),
    }
