"""Models from a folder that `save_pretrained` wrote, and from a copy of the hub's cache."""

import json
import os
import pickle
import shutil
import socketserver
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from huggingface_hub import constants
from PIL import Image

import prunetune
from search_spaces.errors import InputError
from search_spaces.reading.changes import check_extension
from search_spaces.reading.study_file import read_study
from tests.support.helpers import load_model, run_trial, task_from
from tests.support.tiny_transformers import (
    LABELS,
    POSITIONS,
    encoded,
    hugging_face,
    reviews,
    save,
    saved_classifier,
    text_study,
)
from trainables.checkpoint.model_file import load_for_the_user

COMMIT = "0123456789abcdef" * 2 + "01234567"
READ_FROM_THE_HUB = """
from search_spaces.reading.study_file import read_study
from trainables.models.loading.hub import HubModel

study = read_study({"model": "hf/someone/tiny", "data": {"path": "a.csv", "text": "text", "target": "label"}})
model = HubModel.open(study.model, reads_text=True)
assert model.preprocessing(study.data).tokenizer and model.weights().tensors
"""


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """Offline, with one model in its cache."""
    repository = tmp_path / "hub" / "models--someone--tiny"
    shutil.copytree(saved_classifier(), repository / "snapshots" / COMMIT)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(COMMIT)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(repository.parent))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    return repository.parent


def edited_copy(folder, **config):
    folder = shutil.copytree(saved_classifier(), folder / "model")
    file = folder / "config.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | config))
    return folder


def with_labels(folder, names, **changes):
    study, (texts, labels) = text_study(folder, **changes), reviews(100)
    pd.DataFrame({"sentence": texts, "label": [names[each] for each in labels]}).to_csv(folder / "named.csv")
    return study | {"data": {"path": folder / "named.csv", "text": "sentence", "target": "label"}}


def dense_score(task):
    return task.objective.evaluate(task.initial_model(0), task.data.test)["score"]


def test_the_revision_is_recorded_and_a_worker_needs_no_hub(hub, tmp_path):
    task = task_from(text_study(tmp_path, model="hf/someone/tiny"))
    assert task.hub.revision == COMMIT and f"The model is someone/tiny at revision {COMMIT}." in task.notes
    shutil.rmtree(hub)
    outcome = run_trial(pickle.loads(pickle.dumps(task)), "obs", {}, 0.5, tmp_path / "model")
    assert outcome.figures["test_accuracy"] > 0.95
    outputs = load_for_the_user(tmp_path / "model", tmp_path)(
        **encoded(["a dull film"]), labels=torch.tensor([0])
    )
    assert outputs.logits.argmax() == 0 and outputs.loss.requires_grad


def test_a_cached_model_is_read_without_retries_when_the_hub_does_not_answer(hub):
    asked = []

    class HangsUp(socketserver.StreamRequestHandler):
        def handle(self):
            asked.append(self.rfile.readline().split()[1].decode())

    with socketserver.TCPServer(("127.0.0.1", 0), HangsUp) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        endpoint = f"http://127.0.0.1:{server.server_address[1]}"
        # In a process of its own, since the hub's client reads these as it is imported.
        variables = {
            "HF_ENDPOINT": endpoint,
            "HF_HUB_CACHE": str(hub),
            "HF_HUB_OFFLINE": "0",
            "no_proxy": "*",
        }
        run = [sys.executable, "-c", READ_FROM_THE_HUB]
        try:
            subprocess.run(run, env=os.environ | variables, check=True, timeout=120)
        finally:
            server.shutdown()
    assert [path.rpartition("/")[2] for path in asked if "someone/tiny" in path] == ["config.json"] * 2


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("hf/someone/tinny", "someone/tinny: cannot read it .* Check the name"),
        ("hf/no such/model/at all", "Check the name"),
        ("hf/", "needs a name on the hub, or a folder"),
        ("someone/tiny", "write hf/someone/tiny"),
        ("bert-base-uncased", "write hf/bert-base-uncased"),
        ({"name": "hf/someone/tiny", "revision": "v9"}, "cannot read its revision 'v9'"),
    ],
)
def test_an_unknown_model_is_a_clear_error(model, message, hub, tmp_path):
    with pytest.raises(InputError, match=message):
        task_from(text_study(tmp_path, model=model))


def test_a_folder_counts_from_the_study_file_and_may_move(tmp_path):
    edited_copy(tmp_path)
    (file := tmp_path / "study.yaml").write_text(json.dumps(text_study(tmp_path, model="HF/model", train={})))
    study = read_study(file)
    assert study.model.name == f"hf/{tmp_path / 'model'}"
    assert (study.train.epochs, study.finetune.optimizer, study.finetune.lr) == (0, "adamw", 3e-5)
    check_extension(study, read_study(text_study(tmp_path, train={}, name="study")))
    assert task_from(file).fingerprint == task_from(text_study(tmp_path)).fingerprint


@pytest.mark.parametrize("names", [[0, 1], ["poor", "Good"]])
def test_labels_are_the_models_own_by_number_or_by_name(names, tmp_path):
    task = task_from(with_labels(tmp_path, names))
    assert [*task.data.class_names] == LABELS and dense_score(task) > 0.95


def test_other_labels_need_an_order_or_training(tmp_path):
    study = with_labels(tmp_path, ["no", "aye"])
    with pytest.raises(InputError, match=r"unknown class 'aye'.*POOR, GOOD.*data\.classes"):
        task_from(study)
    assert dense_score(task_from(study | {"data": study["data"] | {"classes": ["no", "aye"]}})) > 0.95
    with pytest.raises(InputError, match=r'Set data\.classes to \["no", "aye"\]'):
        task_from(study | {"train": {"epochs": 1}})
    assert task_from(with_labels(tmp_path, ["bad", "fine"], train={"epochs": 1})).data.class_names == (
        "bad",
        "fine",
    )


def test_an_encoder_alone_gets_a_new_head_and_learns_a_quantity(tmp_path):
    encoder = transformers.AutoModel.from_pretrained(saved_classifier(), use_kernels=False)
    study = with_labels(
        tmp_path, [100.5, 300.5], model=f"hf/{save(encoder, tmp_path / 'base')}", task="regression"
    )
    with pytest.raises(
        InputError, match=r"train\.epochs: .* no trained weights for classifier, pre_classifier"
    ):
        task_from(study)
    task = task_from(study | {"train": {"epochs": 6, "lr": 0.003, "batch_size": 8}})
    assert not torch.equal(*(task.initial_model(seed).classifier.weight for seed in (0, 1)))
    assert run_trial(task, "obs", {}, 0.5, tmp_path / "model").figures["test_score"] < 30
    model = load_for_the_user(tmp_path / "model", tmp_path)
    assert model.config.num_labels == 1
    assert model(**encoded(["a great and lovely film"])).logits.item() == pytest.approx(300, abs=50)


@pytest.mark.parametrize(("kind", "most"), [("bert", POSITIONS), ("roberta", POSITIONS - 1)])
def test_texts_are_cut_to_the_positions_that_the_model_has(kind, most, tmp_path):
    study = text_study(tmp_path, model=f"hf/{save(hugging_face(kind), tmp_path / kind)}")
    with (tmp_path / "dev.tsv").open("a") as file:
        file.write("film " * 99 + "\t1\n")
    task = task_from(study)
    assert f"1 of the 381 texts was cut short, at {most} tokens." in task.notes and dense_score(task) > 0.2
    with pytest.raises(InputError, match=f"takes {most} tokens at most"):
        task_from(study | {"data": study["data"] | {"max_length": 40}})


def test_no_code_in_its_folder_is_run(tmp_path):
    remote = dict.fromkeys(("AutoConfig", "AutoModelForSequenceClassification"), "theirs.Net")
    folder = edited_copy(tmp_path, auto_map=remote, attn_implementation="someone/kernel")
    (folder / "theirs.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    assert dense_score(task_from(text_study(tmp_path, model=f"hf/{folder}"))) > 0.95
    (folder / "config.json").write_text(json.dumps({"model_type": "theirs", "auto_map": remote}))
    with pytest.raises(InputError, match="needs code from its own repository, which is never run"):
        task_from(text_study(tmp_path, model=f"hf/{folder}"))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("config", "removed", "message"),
    [
        ({}, "config.json", "has no config.json"),
        ({}, "model.safetensors", "cannot read its weights"),
        ({}, "tokenizer*", "has no tokenizer"),
        ({"n_layers": 3}, "nothing", r"lack distilbert\.transformer\.layer\.2"),
        ({"n_layers": 1}, "nothing", r"deeper than its config.*have transformer\.layer\.1\. Correct"),
        ({"quantization_config": {}}, "nothing", "it is quantised"),
        ({"model_type": "vit"}, "nothing", "a vit takes images"),
    ],
)
def test_a_folder_that_is_not_whole_is_a_clear_error(config, removed, message, tmp_path):
    for file in (folder := edited_copy(tmp_path, **config)).glob(removed):
        file.unlink()
    with pytest.raises(InputError, match=message):
        task_from(text_study(tmp_path, model=f"hf/{folder}"))


def test_a_folder_whose_config_gives_other_sizes_is_a_clear_error(tmp_path):
    (small := hugging_face("bert", intermediate_size=8)).config.intermediate_size = 64
    with pytest.raises(InputError, match=r"other sizes than its config\.json gives.*Start from the dense"):
        task_from(text_study(tmp_path, model=f"hf/{save(small, tmp_path / 'cut')}"))


def test_texts_and_tokenizers_need_each_other(tmp_path):
    with pytest.raises(InputError, match="texts need a model with a tokenizer"):
        task_from(text_study(tmp_path, model="mlp"))
    with pytest.raises(InputError, match=r"Name the column of texts in data\.text"):
        task_from(text_study(tmp_path, data="digits"))


@pytest.mark.parametrize(
    "settings",
    [
        {"size": {"height": 16, "width": 16}},
        {"size": {"shortest_edge": 20}, "do_center_crop": True, "crop_size": 16},
    ],
)
def test_images_are_read_as_the_models_own_processor_reads_them(settings, tmp_path):
    processor = transformers.ViTImageProcessor(
        image_mean=[0.1, 0.2, 0.3], image_std=[0.5, 0.6, 0.7], **settings
    )
    for part in (processor, model := hugging_face("vit", id2label={0: "owl", 1: "cat", 2: "dog"})):
        part.save_pretrained(tmp_path / "vit")
    pixels = np.random.default_rng(0).integers(256, size=(24, 30, 41, 3), dtype=np.uint8)
    for number, each in enumerate(pixels):
        (folder := tmp_path / ["test", "train"][number > 1] / ["cat", "owl"][number % 2]).mkdir(
            parents=True, exist_ok=True
        )
        Image.fromarray(each).save(folder / f"{number}.png")
    data = {"path": tmp_path, "val_fraction": 0.1}
    task = task_from({"model": f"hf/{tmp_path / 'vit'}", "data": data, "finetune": 0, "effort": "own"})
    inputs, labels = task.data.test.take(np.arange(2))
    processor = transformers.AutoImageProcessor.from_pretrained(tmp_path / "vit")
    wanted = processor([*map(Image.fromarray, pixels[:2])], return_tensors="pt")["pixel_values"]
    assert torch.allclose(inputs, wanted, atol=1e-5) and labels.tolist() == [1, 0]
    assert run_trial(task, "l1", {}, 1, tmp_path / "model").status == "complete"
    assert torch.allclose(load_model(tmp_path / "model")(inputs), model(wanted).logits, atol=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("form", ["file", "unpadded", "loader"])
def test_prune_takes_texts_as_their_users_hold_them(form, tmp_path):
    dense = transformers.AutoModelForSequenceClassification.from_pretrained(
        saved_classifier(), use_kernels=False
    )
    own, (texts, labels) = transformers.AutoTokenizer.from_pretrained(saved_classifier()), reviews(200)
    rows = [own(text) | {"label": label} for text, label in zip(texts, labels, strict=True)]
    data = {
        "file": text_study(tmp_path)["data"],
        "unpadded": rows,
        "loader": torch.utils.data.DataLoader(rows, 16, collate_fn=transformers.DataCollatorWithPadding(own)),
    }[form]
    small, (texts, labels) = prunetune.prune(dense, "obs", 0.4, data, size="macs"), reviews(50, seed=3)
    assert (small(**encoded(texts)).logits.argmax(dim=1) == torch.tensor(labels)).float().mean() > 0.95


def test_transformers_is_told_not_to_ask_the_hub_for_a_conversion(tmp_path, monkeypatch):
    def switch_when_reading(*arguments, **named):
        seen.append(transformers.modeling_utils.is_env_variable_true("DISABLE_SAFETENSORS_CONVERSION"))
        return usual(*arguments, **named)

    study, reader, seen = text_study(tmp_path), transformers.AutoModelForSequenceClassification, []
    usual = reader.from_pretrained
    monkeypatch.delenv("DISABLE_SAFETENSORS_CONVERSION", raising=False)
    monkeypatch.setattr(reader, "from_pretrained", switch_when_reading)
    task_from(study)
    assert seen and all(seen)
