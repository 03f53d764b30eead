"""A study's folder and ledger, filled with no trial run."""

import json
import uuid

import numpy as np
from mlflow import MlflowClient
from safetensors.numpy import save

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.rows import TrialSpec
from orchestrator.tracking.messages import Publication
from orchestrator.tracking.tracker import Tracker
from orchestrator.tracking.writer import RunWriter
from search_spaces.migrations import FORMAT
from search_spaces.reading.study_file import read_study
from tests.support.helpers import small_study
from trainables.checkpoint.model_header import HEADER_KEY
from trainables.outcome import Epoch, Outcome


def epochs(*scores):
    return [Epoch("training", n, len(scores), 1.0, score, 0) for n, score in enumerate(scores, start=1)]


class MadeUpStudy:
    def __init__(self, path, name=None, **tracking):
        self.study = read_study(small_study(name=name or uuid.uuid4().hex, tracking=tracking))
        self.folder = StudyFolder(path)
        self.folder.logs.mkdir(parents=True)
        self.folder.write_study(self.study)
        self.folder.probes_file.write_bytes(save({"inputs": np.zeros((6, 4), np.float32)}))
        self.ledger = Ledger(self.folder.ledger_file)
        self.ledger.update_facts(
            id=uuid.uuid4().hex,
            finished=True,
            classes=["a", "b"],
            outputs={"logits": {"dtype": "float32", "shape": [2]}},
        )
        self.warnings = []

    def add_winner(self, model_bytes=0, **values):
        """A complete row in a cell of its own, with diagnostics."""
        row = self.ledger.add(TrialSpec(f"m{len(self.ledger.rows)}", "l1", "mask", 0.5, 0, "search", values))
        self.folder.files(row.trial).write_diagnostics({"error": 0.25})
        if model_bytes:
            header = {"format": FORMAT, "model": {}, "layer_code": [], "on_generated": {"inputs": ""}}
            content = save({"weight": np.zeros(model_bytes, np.uint8)}, {HEADER_KEY: json.dumps(header)})
            self.folder.model_file(row.trial).write_bytes(content)
        figures = {"val_score": 0.9, "test_score": 0.9, "size": 0.5}
        self.ledger.finish(row, Outcome("complete", history=epochs(0.9), figures=figures))
        return row

    def add_failure(self):
        row = self.ledger.add(TrialSpec("dense", "dense", "dense", None, 0, "dense"))
        self.ledger.finish(row, Outcome("failed", "it diverged", history=epochs(0.1, 0.2, 0.3)))
        return row

    def publication(self):
        for file in (files := [self.folder.report_file, self.folder.table_file]):
            file.write_text("text")
        pictures = {row.trial: {"picture": "<svg/>"} for row in self.ledger.rows}
        return Publication(files, "name: made up", pictures, [0], 0)

    def tracker(self):
        return Tracker(self.study, self.ledger, self.folder, self.warnings.append)

    def write(self, publication=None):
        """What a tracker's process does at a study's end, here and now. Returns its answers."""
        writer, facts = RunWriter(self.study, self.folder), self.ledger.facts
        return [*writer.open(facts), *writer.conclude(self.ledger.rows, facts, publication)]

    def runs(self, uri, experiment=None):
        """A client, the parent run, and its children in the order of their trials."""
        client = MlflowClient(uri)
        within = [client.get_experiment_by_name(experiment or self.study.name).experiment_id]
        (parent,) = client.search_runs(within, f"tags.`prunetune.study` = '{self.ledger.facts.id}'")
        children = client.search_runs(within, f"tags.`mlflow.parentRunId` = '{parent.info.run_id}'")
        return client, parent, sorted(children, key=lambda run: int(run.data.tags["trial"]))


def files_of(client, run, under=None):
    found = set()
    for each in client.list_artifacts(run.info.run_id, under):
        found |= files_of(client, run, each.path) if each.is_dir else {each.path}
    return found
