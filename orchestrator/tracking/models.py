"""The winners as MLflow models. Each holds our own model file, so nothing is pickled."""

import importlib.metadata
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from mlflow import MlflowClient
from mlflow.entities import LoggedModel, LoggedModelOutput
from safetensors.numpy import load_file

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.rows import Row
from orchestrator.tracking.run import texts

_NAME = "model"


def log_winners(
    client: MlflowClient,
    experiment: str,
    searched: dict[str, Row],
    selected: set[int],
    folder: StudyFolder,
    facts: dict[str, Any],
) -> Iterator[None]:
    """`searched` are the search trials by their runs. The model of one that has since lost is deleted."""
    wanted = {run: row for run, row in searched.items() if row.trial in selected}
    for model in _logged(client, experiment):
        if model.source_run_id in wanted and model.status == "READY":
            del wanted[model.source_run_id]
        elif model.source_run_id in searched:
            client.delete_logged_model(model.model_id)
            shutil.rmtree(folder.artifacts / "models" / model.model_id, ignore_errors=True)
    for run, row in wanted.items():
        if folder.model_file(row.trial).is_file():
            about = {
                "trial": row.trial,
                "method": row.spec.label,
                "budget": row.spec.budget,
                "kind": row.spec.kind,
            }
            model = client.create_logged_model(experiment, _NAME, run, params=texts(about))
            with tempfile.TemporaryDirectory(prefix="prunetune-") as scratch:
                client.log_model_artifacts(model.model_id, str(_save(row, folder, facts, Path(scratch))))
            client.log_outputs(run, [LoggedModelOutput(model.model_id, 0)])
            client.finalize_logged_model(model.model_id, "READY")
            yield


def _logged(client: MlflowClient, experiment: str) -> list[LoggedModel]:
    models: list[LoggedModel] = []
    token = None
    while True:
        models += (page := client.search_logged_models([experiment], f"name = '{_NAME}'", page_token=token))
        if not (token := page.token):
            return models


def _save(row: Row, folder: StudyFolder, facts: dict[str, Any], scratch: Path) -> Path:
    from mlflow import pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import Schema, TensorSpec

    (data := scratch / "trial").mkdir()
    shutil.copy(folder.model_file(row.trial), data / "model.safetensors")
    if folder.code.is_dir():
        shutil.copytree(folder.code, data / "code", ignore=shutil.ignore_patterns("__pycache__"))
    example = load_file(folder.probes_file)["inputs"]
    signature = ModelSignature(
        Schema([TensorSpec(example.dtype, (-1, *example.shape[1:]))]),
        Schema([TensorSpec(np.dtype(np.float32), (-1, len(facts["classes"])))]),
    )
    pyfunc.save_model(
        str(scratch / _NAME),
        loader_module="prunetune.pyfunc",
        data_path=str(data),
        signature=signature,
        pip_requirements=[
            f"{name}=={importlib.metadata.version(name).partition('+')[0]}"
            for name in ("prunetune", "torch", "mlflow")
        ],
        metadata={"classes": facts["classes"], "normalization": facts["normalization"]},
    )
    return scratch / _NAME
