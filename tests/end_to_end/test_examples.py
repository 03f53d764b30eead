"""The examples, from the user's files to a model that runs without them."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import prunetune
from search_spaces.reading.study_file import read_study
from tests.support.helpers import FIVE, command, load_model, run_trial, task_from

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def results(prepared, tmp_path_factory):
    """Moved away from the user's files, which are then gone."""
    project = shutil.copytree(prepared, tmp_path_factory.mktemp("user") / "project")
    ran = command("run", "own_model.yaml", "--set=search.max_concurrent=1", cwd=project)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    (project / "my_method.py").write_text((project / "my_method.py").read_text() + "# Edited.")
    with pytest.raises(prunetune.InputError, match=r"methods\.spread: its content has changed"):
        prunetune.resume(project / "studies/own_model", quiet=True)
    moved = shutil.move(project / "studies/own_model", tmp_path_factory.mktemp("elsewhere") / "study")
    shutil.rmtree(project)
    return prunetune.load(moved)


def python(*arguments, cwd):
    ran = subprocess.run([sys.executable, *map(str, arguments)], cwd=cwd, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


def test_a_users_method_is_searched_and_compared_like_ours(results, examples):
    spread = results.trials[results.trials["method"] == "spread"]
    assert spread["phase"].tolist() == ["search"] * 4 + ["confirm"]
    assert spread["param.power"].nunique() == 2 and spread["param.refit"].tolist()[:2] == [False, True]
    assert spread["param.factorize"].tolist()[:3] == [False, False, True]
    board = results.leaderboard.set_index("method")
    assert (
        set(board.index) == {"dense", "dense+finetune", "l1", "koopman", "spread"}
        and board["test_accuracy"].min() > 0.7
    )
    assert board["kind"]["spread"] == "structured" and board["keep"]["spread"] <= 0.3
    assert len((examples / "my_method.py").read_text().splitlines()) < 40


def test_a_model_trains_in_a_fresh_process_without_the_users_files(results, tmp_path):
    trial = results.leaderboard.set_index("method")["trial"]["spread"]
    script = f"import prunetune, torch; m = prunetune.load({str(results.path)!r}).load_model({trial})"
    script += "; m.train()(torch.rand(2, 1, 8, 8)).sum().backward(); print(bool(m.stem.weight.grad.any()))"
    assert python("-c", script, cwd=tmp_path).strip() == "True"


@pytest.mark.parametrize("name", ["model.onnx", "model.pt2"])
def test_the_export_gives_the_reported_accuracy_on_its_own(name, results, prepared, tmp_path):
    if name.endswith("onnx"):
        ran = command("export", results.path, "--out", name, "--max-keep", "0.3", "--raw", cwd=tmp_path)
        assert ran.returncode == 0 and ran.stderr == "", ran.stderr
    else:
        results.export(tmp_path / name)
    searched = results.trials.query("kind == 'structured' and phase == 'search' and status == 'complete'")
    row = searched.set_index("trial").loc[json.loads((tmp_path / f"{name}.json").read_text())["trial"]]
    assert row.name == results.recommendations["trial"][0]

    shutil.copytree(prepared / "files", tmp_path / "files")
    script = "import sys; sys.modules.update(prunetune=None, trainables=None)\n"
    script += (prepared / "use_export.py").read_text()
    assert float(python("-c", script, name, cwd=tmp_path).split()[-1]) == row["test_accuracy"]


def test_an_export_that_differs_from_the_trial_writes_nothing(results, tmp_path):
    copy = prunetune.load(shutil.copytree(results.path, tmp_path / "study"))
    stored = bytearray((copy.path / "models/0.safetensors").read_bytes())
    stored[-400:] = bytes(400)
    (copy.path / "models/0.safetensors").write_bytes(stored)
    with pytest.raises(prunetune.WorkError, match="does not give the trial's outputs"):
        copy.export(tmp_path / "model.pt2", trial=0)
    assert [path.name for path in tmp_path.iterdir()] == ["study"]


@pytest.mark.parametrize(
    ("name", "classes"),
    [("table", 3), pytest.param("image_folder", 3, marks=pytest.mark.exhaustive), ("own_data", 10)],
)
def test_each_kind_of_data_gives_a_model_that_learns(name, classes, prepared, tmp_path):
    task = task_from(prepared / f"{name}.yaml")
    outcome = run_trial(task, "l1", {}, read_study(prepared / f"{name}.yaml").budgets[0], tmp_path / "model")
    assert outcome.figures["test_accuracy"] > 1.5 / classes
    with torch.no_grad():
        assert load_model(tmp_path / "model")(task.data.example()).shape == (4, classes)


def test_a_model_is_pruned_trained_and_saved_and_loads_in_a_new_process(examples):
    lines = "".join(python("own_code.py", *step, cwd=examples) for step in ([], ["load"])).splitlines()
    dense, pruned, trained, loaded = (
        [float(each.replace(",", "")) for each in re.findall(r"\d[\d,.]*", line)] for line in lines
    )
    assert loaded == trained and trained[:2] == pruned[:2] and trained[2] > 85
    assert trained[0] <= dense[0] / 2 and trained[1] <= dense[1] / 4


def test_the_timm_study_asks_for_pretrained_weights(examples):
    assert read_study(examples / "timm_cifar10.yaml").model.pretrained
    assert read_study(examples / "imagenet_photos.yaml").model.pretrained


def test_the_readme_shows_the_sst2_study_as_it_is(examples):
    assert (examples / "sst2.yaml").read_text() in (Path(__file__).parents[2] / "README.md").read_text(
        "utf-8"
    )
    assert set(read_study(examples / "sst2_methods.yaml").methods) == FIVE | {"l1", "obs"}
