"""A Hugging Face model and its texts, from the command line to MLflow and an export."""

import json
import shutil

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from mlflow import pyfunc
from rich.console import Console
from transformers import AutoTokenizer, BertForSequenceClassification

from prunetune.export.summary import show_export
from search_spaces.sections.metrics import ACCURACY
from tests.end_to_end.test_tasks import logged_models, run
from tests.support.helpers import FIVE
from tests.support.tiny_transformers import LABELS, reviews, saved_classifier, text_study

pytestmark = pytest.mark.slow

TEXTS, TRUE = reviews(80, seed=1)
SECOND = ["the film"] * len(TEXTS)


@pytest.fixture(
    scope="module",
    params=[False, pytest.param(True, marks=pytest.mark.exhaustive)],
    ids=["one text", "a pair"],
)
def study(request, tmp_path_factory):
    """Its results, and its columns of test texts. The model's own folder is gone by then."""
    folder, is_pair = tmp_path_factory.mktemp("texts"), request.param
    shutil.copytree(saved_classifier("bert"), folder / "bert")
    methods = ["obs"] if is_pair else [*sorted(FIVE), "obs"]
    written = text_study(folder, "bert", model="hf/bert", budgets=[0.6], trials=1, methods=methods)
    if is_pair:
        for file in (folder / "train.tsv", folder / "dev.tsv"):
            pd.read_csv(file, sep="\t", quoting=3).assign(more=SECOND[0]).to_csv(file, sep="\t", index=False)
        written["data"]["text"] = ["sentence", "more"]
    (folder / "study.yaml").write_text(json.dumps(written))
    results, _ = run(folder / "study.yaml", "search.max_concurrent=1")
    shutil.rmtree(folder / "bert")
    assert set(results.trials["status"]) == {"complete"} and results.classes == LABELS
    return results, [TEXTS, SECOND][: 1 + is_pair]


def obs_row(results):
    return results.trials.set_index("method").loc["obs"]


@pytest.mark.parametrize("name", ["model.onnx", "model.pt2"])
def test_the_export_takes_any_batch_and_length_from_the_tokenizer_beside_it(study, name, tmp_path):
    results, columns = study
    about = results.export(tmp_path / name, method="obs").description
    tokenizer = AutoTokenizer.from_pretrained(tmp_path / about["preprocessing"]["tokenizer"])
    assert {each["shape"][1] for each in about["inputs"].values()} == {"length"}
    if name.endswith("onnx"):
        session = onnxruntime.InferenceSession(tmp_path / name)
        assert {each.name: each.shape for each in session.get_inputs()} == {
            name: ["batch", "length"] for name in ("input_ids", "token_type_ids", "attention_mask")
        }
    else:
        module = torch.export.load(tmp_path / name).module()

    def logits(*texts):
        inputs = dict(tokenizer(*texts, padding=True, truncation=True, return_tensors="pt"))
        if name.endswith("onnx"):
            return session.run(["logits"], {key: each.numpy() for key, each in inputs.items()})[0]
        return module(**inputs).detach().numpy()

    assert np.mean(logits(*columns).argmax(axis=1) == TRUE) == obs_row(results)["test_accuracy"] > 0.9
    assert np.allclose(logits(*(each[:1] for each in columns)), logits(*columns)[:1], atol=1e-4)
    assert logits(*[["great " * 99]] * len(columns)).shape == (1, 2)


def test_the_mlflow_model_takes_text_and_the_loaded_one_is_the_users_class(study):
    results, columns = study
    row = obs_row(results)
    logged = pyfunc.load_model(logged_models(results)[row["trial"]])
    frame = pd.DataFrame(dict(zip(["sentence", "more"], columns, strict=False)))
    scores = logged.predict(frame[frame.columns[::-1]])
    assert np.mean(scores.argmax(axis=1) == TRUE) == row["test_accuracy"]
    assert len(columns) == 2 or np.array_equal(logged.predict(TEXTS), scores)
    assert type(results.load_model(row["trial"])) is BertForSequenceClassification


def test_the_export_command_says_where_the_tokenizer_is(study, tmp_path):
    results, _ = study
    show_export(console := Console(record=True), results.export(tmp_path / "a.pt2", method="obs"), ACCURACY)
    assert f"Its tokenizer is in {tmp_path / 'a.pt2.tokenizer'}." in console.export_text()
