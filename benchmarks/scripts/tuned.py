"""Tuner, OptunaSearch and MLflowLoggerCallback, wired as Ray's guides show."""

import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ray
from ray import tune
from ray.air.integrations.mlflow import MLflowLoggerCallback
from ray.tune.search.optuna import OptunaSearch


def search(
    make: Callable[[], Any], space: dict[str, Any], goals: dict[str, str], trials: int, reuse: bool
) -> None:
    """`make` gives the trainable, once Ray has started."""
    with tempfile.TemporaryDirectory(dir="/tmp") as home:
        # Without this file in its home, a Ray head asks the cloud's metadata addresses who it is.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        os.environ["HOME"] = home
        ray.init("local", include_dashboard=False, _temp_dir=home)
        cores = int(ray.cluster_resources()["CPU"])
        if reuse:  # Otherwise Tune hands each next trial to the first actor, and never starts a second.
            os.environ["TUNE_MAX_PENDING_TRIALS_PG"] = str(cores)
        metric, mode = (
            list(each) if len(goals) > 1 else next(iter(each)) for each in (goals, goals.values())
        )
        tracking = MLflowLoggerCallback(f"sqlite:///{Path.cwd()}/mlflow.db", experiment_name="peer")
        results = tune.Tuner(
            make(),
            param_space=space,
            tune_config=tune.TuneConfig(
                search_alg=OptunaSearch(metric=metric, mode=mode, seed=0),
                num_samples=trials,
                reuse_actors=reuse,
                max_concurrent_trials=cores if reuse else None,
            ),
            run_config=tune.RunConfig(storage_path=str(Path.cwd()), callbacks=[tracking], verbose=0),
        ).fit()
        ray.shutdown()
    table = results.get_dataframe()
    Path("results.json").write_text(
        json.dumps({name: table[name].tolist() for name in [*goals, "ended", "pid"]})
    )
