"""Studies of BERT and ViT with equal widths, whose folders serve in transformers' own pipelines."""

import numpy as np
import pytest
import transformers
from PIL import Image

import prunetune
from tests.support.tiny_transformers import LABELS, hugging_face, reviews, text_study

pytestmark = pytest.mark.slow

WORK = {"budgets": [0.7], "methods": {"obs": {"depth": True}}, "trials": 1, "finetune": 0, "seeds": [0]}


def exported(study, home):
    study = study | WORK | {"model": {"name": study["model"], "uniform": True}}
    return prunetune.run(study, home / "out", quiet=True).export(f"{home}/small/", method="obs")


def test_berts_folder_labels_texts(tmp_path):
    written, (texts, labels) = exported(text_study(tmp_path, "bert"), tmp_path), reviews(80, seed=1)
    answers = transformers.pipeline("text-classification", str(written.path))(texts)
    right = [answer["label"] == LABELS[label] for answer, label in zip(answers, labels, strict=True)]
    assert np.mean(right) == pytest.approx(written.description["test_score"]) and np.mean(right) > 0.8


def test_vits_folder_labels_photos(tmp_path):
    hugging_face("vit", id2label={0: "day", 1: "night"}).save_pretrained(dense := tmp_path / "dense")
    transformers.ViTImageProcessor(size={"height": 16, "width": 16}).save_pretrained(dense)
    for number, pixels in enumerate(
        np.random.default_rng(0).integers(256, size=(120, 16, 16, 3), dtype="u1")
    ):
        (folder := tmp_path / "photos" / ["day", "night"][number % 2]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / f"{number}.png")
    study = {"model": f"hf/{dense}", "data": {"path": str(tmp_path / "photos")}, "size": "macs"}
    written = exported(study, tmp_path)
    classify = transformers.pipeline("image-classification", str(written.path))
    assert classify.model.num_parameters() < hugging_face("vit").num_parameters()
    assert {answer["label"] for answer in classify(Image.fromarray(pixels))} == {"day", "night"}
