"""The winners as MLflow models. Each holds our own model file, so nothing is pickled."""

import importlib.metadata
import platform
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import yaml
from mlflow import MlflowClient, pyfunc
from mlflow.entities import LoggedModel, LoggedModelOutput, Metric
from mlflow.exceptions import MlflowException
from mlflow.models import Model, ModelSignature
from mlflow.types import ColSpec, Schema, TensorSpec
from mlflow.utils.mlflow_tags import MLFLOW_MODEL_VERSIONS

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.rows import Row
from orchestrator.tracking.guarded_writes import GuardedWrites, bytes_in
from orchestrator.tracking.messages import Fault
from orchestrator.tracking.run import all_pages, texts
from search_spaces.methods.registry import own_settings
from search_spaces.records.facts import StudyFacts, TensorType
from trainables.checkpoint.publishing import PublishedInputs, write_published
from trainables.checkpoint.signature import held_types

RECOMMENDED_TAG = "recommended"

_DATA = "data/trial"
_REQUIREMENTS, _CONDA, _VIRTUALENV = "requirements.txt", "conda.yaml", "python_env.yaml"


class WinnerModels:
    """The logged models of a study's winners. A model that has lost is deleted, unless it is registered."""

    def __init__(
        self,
        client: MlflowClient,
        experiment: str,
        folder: StudyFolder,
        artifacts: Path | None,
        guarded: GuardedWrites,
    ) -> None:
        self._client, self._experiment, self._guarded = client, experiment, guarded
        self._folder, self._artifacts = folder, artifacts

    def update(
        self, searched: dict[str, Row], selected: set[int], facts: StudyFacts
    ) -> Iterator[Fault | None]:
        """Log the winners' models and delete the losers'. `searched` has the search trials by their runs."""
        wanted, folder = {run: row for run, row in searched.items() if row.trial in selected}, self._folder
        for model in self._logged():
            if model.source_run_id in wanted and model.status == "READY":
                del wanted[model.source_run_id]
            elif model.source_run_id in searched:
                yield from self._guarded.write("an old model's removal", partial(self._discard, model))
        for run, row in wanted.items():
            if (file := folder.model_file(row.trial)).is_file():
                size = bytes_in([file, *folder.tokenizer.rglob("*"), *folder.code.rglob("*")])
                log = partial(self._log, run, row, facts)
                yield from self._guarded.upload(f"the model of {row}", log, size)

    def mark_recommended(self, by_run: dict[str, bool]) -> dict[str, LoggedModel]:
        """Mark each model as recommended or not, and return the recommended ones by their runs."""
        ours = [model for model in self._logged() if model.source_run_id in by_run]
        for model in ours:
            run = str(model.source_run_id)
            tag = texts({RECOMMENDED_TAG: by_run[run]})
            if not tag.items() <= model.tags.items():
                # MLflow's list of models shows their metrics, and not their tags.
                step = len(self._client.get_metric_history(run, RECOMMENDED_TAG))
                now = int(1000 * time.time())
                metric = Metric(RECOMMENDED_TAG, float(by_run[run]), now, step, model_id=model.model_id)
                self._client.log_batch(run, [metric])
                self._client.set_logged_model_tags(model.model_id, tag)
        ready = {str(model.source_run_id): model for model in ours if model.status == "READY"}
        return {run: model for run, model in ready.items() if by_run[run]}

    def _logged(self) -> list[LoggedModel]:
        """The experiment's models that a study has logged. A user may have added others to its runs."""
        found = all_pages(self._client.search_logged_models, [self._experiment])
        return [model for model in found if model.params.keys() >= {"trial", "method", "kind"}]

    def _discard(self, model: LoggedModel) -> None:
        if self._may_be_registered(model):  # A registered version holds no files of its own.
            return
        self._client.delete_logged_model(model.model_id)
        if self._artifacts:  # MLflow leaves the files.
            shutil.rmtree(self._artifacts / "models" / model.model_id, ignore_errors=True)

    def _may_be_registered(self, model: LoggedModel) -> bool:
        if MLFLOW_MODEL_VERSIONS in model.tags:  # A version in another registry leaves only this tag here.
            return True
        try:
            versions = all_pages(self._client.search_model_versions)
        except MlflowException:  # The server has no registry, or does not let us read it.
            return True
        marks = (model.model_id, str(model.source_run_id))
        return any(
            mark in f"{each.model_id} {each.run_id} {each.source}" for each in versions for mark in marks
        )

    def _log(self, run: str, row: Row, facts: StudyFacts) -> None:
        client, spec = self._client, row.spec
        about = {"trial": row.trial, "method": spec.label, "budget": spec.budget, "kind": spec.kind}
        about = own_settings(spec.method, row.settings) | about
        with tempfile.TemporaryDirectory(prefix="prunetune-") as scratch:
            saved = _save(row, self._folder, facts, Path(scratch))
            model = client.create_logged_model(self._experiment, model_name(row), run, params=texts(about))
            try:
                client.log_model_artifacts(model.model_id, str(saved))
            except Exception:
                with suppress(Exception):  # The upload's error is the one to report.
                    client.finalize_logged_model(model.model_id, "FAILED")
                raise
        client.log_outputs(run, [LoggedModelOutput(model.model_id, 0)])
        client.finalize_logged_model(model.model_id, "READY")


def model_name(row: Row) -> str:
    """The method, and its budget or else its size in percent. MLflow forbids . % / : and quotes."""
    budget = row.spec.budget
    share = f"{100 * budget:g}pct" if budget else f"size-{100 * row.size:.3g}pct"
    return re.sub(r"""[./:%"']""", "_", f"{row.spec.label}-{share}")


def _save(row: Row, folder: StudyFolder, facts: StudyFacts, scratch: Path) -> Path:
    """Write the row's model in MLflow's format. `pyfunc.save_model` would take a second to scan packages."""
    (data := (saved := scratch / "model") / _DATA).mkdir(parents=True)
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
    """Write the pinned requirements in the three forms that MLflow serves a model from."""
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


def _signature(inputs: PublishedInputs, facts: StudyFacts) -> ModelSignature:
    def schema(types: dict[str, TensorType]) -> Schema:
        """The tensors' schema. A single one has no name, so that MLflow takes and returns a plain array."""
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
