"""The winners as MLflow models. Each holds our own model file, so nothing is pickled."""

import importlib.metadata
import platform
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import yaml
from mlflow import MlflowClient
from mlflow.entities import LoggedModel, LoggedModelOutput
from mlflow.exceptions import MlflowException
from mlflow.utils.mlflow_tags import MLFLOW_MODEL_VERSIONS

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.rows import Row
from orchestrator.tracking.guarded_writes import GuardedWrites, bytes_in
from orchestrator.tracking.messages import Fault
from orchestrator.tracking.run import texts
from search_spaces.records.facts import StudyFacts, TensorType
from trainables.checkpoint.publishing import PublishedInputs, write_published
from trainables.checkpoint.signature import held_types

if TYPE_CHECKING:
    from mlflow.models import ModelSignature

RECOMMENDED_TAG = "recommended"

_NAME, _DATA = "model", "data/trial"
_REQUIREMENTS, _CONDA, _VIRTUALENV = "requirements.txt", "conda.yaml", "python_env.yaml"


def log_winners(
    client: MlflowClient,
    experiment: str,
    searched: dict[str, Row],
    selected: set[int],
    folder: StudyFolder,
    facts: StudyFacts,
    artifacts: Path | None,
    guarded: GuardedWrites,
) -> Iterator[Fault | None]:
    """`searched` are the search trials by their runs. A loser's model goes, unless it is registered."""
    wanted = {run: row for run, row in searched.items() if row.trial in selected}
    for model in _logged(client, experiment):
        if model.source_run_id in wanted and model.status == "READY":
            del wanted[model.source_run_id]
        elif model.source_run_id in searched:
            delete = partial(_delete_unless_registered, client, model, artifacts)
            yield from guarded.write("an old model's removal", delete)
    for run, row in wanted.items():
        if (file := folder.model_file(row.trial)).is_file():
            log = partial(_log, client, experiment, run, row, folder, facts)
            files = [file, *folder.tokenizer.rglob("*"), *folder.code.rglob("*")]
            yield from guarded.upload(f"the model of {row}", log, bytes_in(files))


def tag_recommended(client: MlflowClient, experiment: str, by_run: dict[str, bool]) -> None:
    for model in _logged(client, experiment):
        tag = texts({RECOMMENDED_TAG: by_run.get(str(model.source_run_id))})
        if not tag.items() <= model.tags.items():
            client.set_logged_model_tags(model.model_id, tag)


def _delete_unless_registered(client: MlflowClient, model: LoggedModel, artifacts: Path | None) -> None:
    if _may_be_registered(client, model):
        return
    client.delete_logged_model(model.model_id)
    if artifacts:  # MLflow leaves the files.
        shutil.rmtree(artifacts / "models" / model.model_id, ignore_errors=True)


def _may_be_registered(client: MlflowClient, model: LoggedModel) -> bool:
    """A registered version holds no files of its own. One in another registry leaves only a tag here."""
    if MLFLOW_MODEL_VERSIONS in model.tags:
        return True
    try:
        versions = _all_pages(client.search_model_versions)
    except MlflowException:  # The server has no registry, or does not let us read it.
        return True
    marks = (model.model_id, str(model.source_run_id))
    return any(mark in f"{each.model_id} {each.run_id} {each.source}" for each in versions for mark in marks)


def _log(
    client: MlflowClient, experiment: str, run: str, row: Row, folder: StudyFolder, facts: StudyFacts
) -> None:
    about = {"trial": row.trial, "method": row.spec.label, "budget": row.spec.budget, "kind": row.spec.kind}
    with tempfile.TemporaryDirectory(prefix="prunetune-") as scratch:
        saved = _save(row, folder, facts, Path(scratch))
        model = client.create_logged_model(experiment, _NAME, run, params=texts(about))
        try:
            client.log_model_artifacts(model.model_id, str(saved))
        except Exception:
            with suppress(Exception):  # The upload's error is the one to report.
                client.finalize_logged_model(model.model_id, "FAILED")
            raise
    client.log_outputs(run, [LoggedModelOutput(model.model_id, 0)])
    client.finalize_logged_model(model.model_id, "READY")


def _logged(client: MlflowClient, experiment: str) -> list[LoggedModel]:
    return _all_pages(partial(client.search_logged_models, [experiment], f"name = '{_NAME}'"))


def _all_pages(search: Callable[..., Any]) -> list[Any]:
    found, token = [], None
    while True:
        found += (page := search(page_token=token))
        if not (token := page.token):
            return found


def _save(row: Row, folder: StudyFolder, facts: StudyFacts, scratch: Path) -> Path:
    """File by file, as for a custom flavour: `pyfunc.save_model` takes a second to scan every package."""
    from mlflow import pyfunc
    from mlflow.models import Model

    (data := (saved := scratch / _NAME) / _DATA).mkdir(parents=True)
    write_published(
        folder.model_file(row.trial), folder.path, inputs := PublishedInputs.of(folder.path, facts), data
    )
    model = Model(
        signature=_signature(inputs, facts),
        metadata=facts.model_dump(include={"classes", "targets", "normalization", "output_meaning"})
        | {"raw": True}
        | ({"revision": facts.revision} if facts.revision else {}),
        model_size_bytes=bytes_in(data.rglob("*")),
    )
    pyfunc.add_to_model(
        model, "prunetune.pyfunc", _DATA, conda_env=_CONDA, python_env=_VIRTUALENV, streamable=False
    )
    model.save(str(saved / "MLmodel"))
    _write_environments(
        saved, ["prunetune", "torch", "mlflow", *facts.versions.keys() & {"timm", "transformers"}]
    )
    return saved


def _write_environments(saved: Path, libraries: list[str]) -> None:
    """In the three forms that MLflow serves a model from."""
    pinned = [f"{name}=={importlib.metadata.version(name).partition('+')[0]}" for name in libraries]
    python = platform.python_version()
    conda = {
        "name": "mlflow-env",
        "channels": ["conda-forge"],
        "dependencies": [f"python={python}", "pip", {"pip": pinned}],
    }
    virtualenv = {
        "python": python,
        "build_dependencies": ["pip", "setuptools", "wheel"],
        "dependencies": [f"-r {_REQUIREMENTS}"],
    }
    (saved / _REQUIREMENTS).write_text("\n".join(pinned))
    (saved / _CONDA).write_text(yaml.safe_dump(conda))
    (saved / _VIRTUALENV).write_text(yaml.safe_dump(virtualenv))


def _signature(inputs: PublishedInputs, facts: StudyFacts) -> "ModelSignature":
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, Schema, TensorSpec

    def schema(types: dict[str, TensorType]) -> Schema:
        """One tensor goes without a name, so that MLflow takes and returns a plain array."""
        specs = []
        for name, each in types.items():
            # Only with this shape does MLflow let strings pass both as objects and as NumPy's own.
            shape = (-1,) if each.dtype == "object" else (-1, *each.shape)
            specs.append(TensorSpec(np.dtype(each.dtype), shape, name if len(types) > 1 else None))
        return Schema([*specs])

    if columns := facts.reading.get("text"):
        # One column goes without a name, so that MLflow takes a plain list of texts.
        strings = Schema([ColSpec("string", name if len(columns) > 1 else None) for name in columns])
        return ModelSignature(strings, schema(facts.outputs))
    return ModelSignature(schema(held_types(facts, inputs.types)), schema(facts.outputs))
