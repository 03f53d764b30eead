"""How MLflow's UI opens a study. Left alone, it folds all trials under their parent and shows no figure."""

import json
import time

from search_spaces.metrics import Metric

_KEY = "trials"
# The study is the database's first experiment. Without workflowType, MLflow opens on its GenAI pages.
RUNS_PAGE = f"/#/experiments/1/runs?workflowType=machine_learning&viewStateShareKey={_KEY}"


def experiment_tags(metric: Metric) -> dict[str, str]:
    """A saved view, in the form that the UI stores its own."""
    columns = {
        "metrics": (f"val_{metric.name}", f"test_{metric.name}", "size", "speedup"),
        "tags": ("kind", "status", "selected"),
    }
    state = {
        "orderByKey": f"metrics.`val_{metric.name}`",
        "orderByAsc": not metric.higher_is_better,
        "selectedColumns": [f"{kind}.`{name}`" for kind, names in columns.items() for name in names],
    }
    view = {
        "name": f"Trials by {metric.title}",
        "createdAt": int(1000 * time.time()),
        "state": json.dumps(state),
    }
    return {
        "mlflow.experimentKind": "custom_model_development",
        f"mlflow.sharedViewState.{_KEY}": json.dumps(view),
    }
