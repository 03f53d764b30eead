"""A study of a language model, from its file to a folder that generates text."""

import json
import shutil

import numpy as np
import pytest
import torch
import yaml
from transformers import AutoModelForCausalLM, AutoTokenizer

import prunetune
from tests.support.helpers import command, mlflow_runs
from tests.support.language_models import CHAT_TEMPLATE, language_study, perplexity, saved_model, windows

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("language")
    methods = {"obs": {"depth": True}, "edmd": None, "koopman": {"pattern": "2:4"}}
    study = language_study(home, budgets=[0.7], methods=methods, trials=1)
    study["model"] = f"hf/{shutil.copytree(saved_model(), home / 'dense')}"
    # Published models have such settings, which transformers loads and refuses to save.
    contradictory = {"do_sample": False, "temperature": 0.6, "repetition_penalty": 1.25}
    (home / "dense" / "generation_config.json").write_text(json.dumps(contradictory))
    (home / "study.yaml").write_text(yaml.safe_dump(study))
    ran = command("run", "study.yaml", "--out", "out", cwd=home)
    assert ran.returncode == 0 and "--out model/" in ran.stdout, ran.stdout + ran.stderr
    return home


def test_the_intervals_are_over_windows(home):
    results = prunetune.load(home / "out")
    assert set(results.trials["status"]) == {"complete"} and set(results.trials["metric"]) == {"perplexity"}
    assert len(results.sample_scores(int(results.trials["trial"].iloc[-1]))) == 12
    assert "intervals over test samples" in (home / "out" / "report.html").read_text("utf-8")


def test_the_folder_generates_and_replaces_only_what_an_export_wrote(home, monkeypatch):
    ran = command("export", "out", "--method", "obs", "--out", "small-0.1B/", cwd=home)
    assert ran.returncode == 0 and "generated with it" in ran.stdout, ran.stdout + ran.stderr
    model, tokenizer = (
        each.from_pretrained(folder := home / "small-0.1B") for each in (AutoModelForCausalLM, AutoTokenizer)
    )
    about = json.loads((folder / "prunetune.json").read_text("utf-8"))
    assert perplexity(model, windows(12, seed=1)) == pytest.approx(about["test_score"], rel=1e-4)
    assert tokenizer.chat_template == CHAT_TEMPLATE and model.generation_config.repetition_penalty == 1.25
    assert str(home.parent) not in "".join(each.read_text("utf-8") for each in folder.glob("*.json"))
    assert (folder / "model.safetensors").stat().st_mode == (folder / "config.json").stat().st_mode

    results = prunetune.load(home / "out")
    (folder / "notes.md").write_text("mine")
    (folder / "special_tokens_map.json").write_text('{"eos_token": "w1"}')
    with pytest.raises(prunetune.InputError, match=r"notes\.md exists.*--force"):
        results.export(folder, method="edmd")
    monkeypatch.setattr("trainables.export.hub_folder.SHARD_BYTES", 40_000)
    results.export(folder, method="edmd", force=True)
    assert (folder / "notes.md").exists() and not (folder / "model.safetensors").exists()
    assert AutoTokenizer.from_pretrained(folder).eos_token == "<end>"
    assert AutoModelForCausalLM.from_pretrained(folder).config.num_hidden_layers == 2


def test_a_file_and_the_logged_model_take_tokens_of_any_length(home):
    import mlflow

    results, tokens = prunetune.load(home / "out"), windows(3, length=20)
    written = results.export(home / "model.pt2", method="obs")
    wanted = results.load_model(written.trial)(tokens).logits.detach()
    assert torch.allclose(torch.export.load(written.path).module()(tokens), wanted, atol=1e-4)
    client, (parent,), _ = mlflow_runs(home / "out")
    logged = next(
        each
        for each in client.search_logged_models([parent.info.experiment_id])
        if each.name.startswith("obs")
    )
    assert np.allclose(
        mlflow.pyfunc.load_model(logged.artifact_location).predict(tokens.numpy()), wanted, atol=1e-4
    )


def test_the_plan_says_what_training_costs(home):
    ran = command("run", "study.yaml", "--dry-run", "--set", "methods=[hgnp, obs]", cwd=home)
    assert "These methods train the whole model: hgnp " in ran.stdout, ran.stdout + ran.stderr
