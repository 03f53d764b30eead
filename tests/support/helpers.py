import functools
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from search_spaces.folders import cache_folder
from search_spaces.methods.base import RECOVERY
from search_spaces.methods.registry import SETTINGS
from search_spaces.reading.study_file import read_study
from search_spaces.sections.data import DataSpec
from search_spaces.sections.metrics import ACCURACY
from trainables.checkpoint import model_file
from trainables.checkpoint.probes import write_probes
from trainables.checkpoint.signature import input_names
from trainables.data.sources.loading import load_data
from trainables.layers.modes import evaluating
from trainables.objectives.classification import Classification
from trainables.runtime.batches import moved_to
from trainables.storage.locations import Location
from trainables.storage.trial_files import PROBES, TrialFiles
from trainables.task import Task
from trainables.training.losses import Loss
from trainables.trial import Trial, perform

MLP = {"name": "mlp", "hidden": [24, 20, 16]}
BN_MLP = {"name": "mlp", "hidden": [24, 20], "batch_norm": True, "activation": "elu"}
CNN = {"name": "cnn", "channels": [4, 6], "head": [48, 32]}

FIVE = {"spline", "hgnp", "edmd", "spectral", "koopman"}

CLASSIFIER = Classification(ACCURACY, ())

OWN_TASKS = Path(__file__).with_name("own_tasks.py")
PRUNETUNE = str(Path(sys.executable).with_name("prunetune"))

needs_data = pytest.mark.skipif(
    not os.environ.get("PRUNETUNE_DATA"),
    reason="set PRUNETUNE_DATA to a folder with mnist/ and fashion-mnist/",
)


def exhaustive_unless(in_ci, parameter):
    return pytest.param(parameter, marks=() if in_ci else pytest.mark.exhaustive)


def each_method_on(cases):
    """All pairs of a case and a method. In CI a baseline takes every third case, and the five take all."""
    return [
        pytest.param(
            case, method, marks=() if method in FIVE or (row + at) % 3 == 0 else pytest.mark.exhaustive
        )
        for row, case in enumerate(cases)
        for at, method in enumerate(SETTINGS)
    ]


def small_study(**changes):
    """Each method trains only as long as its paper says."""
    training = {
        "train": {"epochs": 3, "batch_size": 64, "lr": 0.05},
        "finetune": {"epochs": 1},
        "effort": "own",
    }
    return {"model": MLP, "data": "digits", "seeds": [0]} | training | changes


@functools.cache
def digits():
    return load_data(DataSpec(name="digits"))


def make_task(cache=None, **changes):
    return Task.of_study(read_study(small_study(**changes)), cache or cache_folder())


def task_from(file=None, **changes):
    return Task.of_study(read_study(file or small_study(**changes)), cache_folder())


def own_task_code(name, **arguments):
    """A study's `model` or `data`, from own_tasks.py."""
    return {"factory": f"{OWN_TASKS}:{name}", "args": arguments}


def recovery_for(method):
    """A refit, and optimal widths where the method has widths."""
    return {name: value for name, value in RECOVERY.items() if name in SETTINGS[method].model_fields}


def run_trial(task, method, values, budget, path, seed=0):
    """It writes its model to `path`, and the probes beside it."""
    files = files_beside(path)
    *_, outcome = perform(Trial(method, values, seed, budget, files), task)
    files.checkpoint.remove()
    if outcome.status == "complete":
        files.model.local.replace(path)
        probes = moved_to(task.data.probes(), "cpu")
        write_probes(Location(path.parent / PROBES), probes, input_names(task.initial_model(0), probes))
    return outcome


def load_model(path):
    return model_file.load_model(path, path.parent)


@torch.no_grad()
def accuracy(model, split):
    with evaluating(model):
        return sum(int((model(x).argmax(dim=1) == labels).sum()) for x, labels in split.batches()) / len(
            split
        )


def cross_entropy(model, inputs, labels):
    return torch.nn.functional.cross_entropy(model(inputs), labels)


def loss_with(*terms):
    return Loss(CLASSIFIER, terms)


def files_beside(path):
    return TrialFiles(Location(path.parent), path.name)


def command(*arguments, cwd, prefix=()):
    return subprocess.run(
        [*prefix, PRUNETUNE, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, timeout=600
    )


def mlflow_runs(folder, uri=None):
    """The client, the study's parent runs and their children."""
    from mlflow import MlflowClient

    from orchestrator.ledger.folder import sqlite_url

    client = MlflowClient(uri or sqlite_url(folder / "mlflow.db"))
    runs = client.search_runs([experiment.experiment_id for experiment in client.search_experiments()])
    children = [run for run in runs if "mlflow.parentRunId" in run.data.tags]
    return client, [run for run in runs if "mlflow.parentRunId" not in run.data.tags], children


def assert_mlflow_mirrors(folder, trials, uri=None):
    client, (parent,), children = mlflow_runs(folder, uri)
    assert sorted(run.info.run_id for run in children) == sorted(trials["mlflow_run_id"])
    assert {run.data.tags["mlflow.parentRunId"] for run in children} == {parent.info.run_id}
    assert "RUNNING" not in {run.info.status for run in [parent, *children]}
    for run in children:
        steps = [metric.step for metric in client.get_metric_history(run.info.run_id, "val_accuracy")]
        assert sorted(steps) == sorted(set(steps))
