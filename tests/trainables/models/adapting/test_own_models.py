"""Every method on networks as users write them."""

import functools
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torchvision import models

from search_spaces.errors import InputError
from search_spaces.reading.study_file import read_study
from search_spaces.sections.model import TORCHVISION_NAMES
from tests.support.helpers import (
    accuracy,
    digits,
    each_method_on,
    load_model,
    make_task,
    run_trial,
    small_study,
    task_from,
)
from trainables.layers.counting import count_macs
from trainables.surgery.whole_layers import uncut_layers

FILE = Path(__file__).parents[3] / "support" / "own_models.py"
TRAIN = {"epochs": 1, "batch_size": 64, "optimizer": "adam"}
# For each network: the layers that lose units, and the hidden ones that cannot.
NETWORKS = {
    "Functional": (["a", "b", "c"], []),
    "Branching": (["stem", "back", "inner", "side", "fc"], []),
    "separable": (["0", "3", "6", "9"], []),
    "signal": (["1", "4", "6"], []),
    "Sharing": (["frozen", "free"], ["narrow", "first", "second", "twice", "unused"]),
    "Transformer": (
        [*(f"encoder.self_attn.{each}_proj" for each in "qkv"), "encoder.linear1", "mlp.1"],
        ["embed", "encoder.self_attn.out_proj", "encoder.linear2", "q", "k", "v", "proj", "mlp.3"],
    ),
    "Padded": (["inner"], ["stem", "wide"]),
    "Volumes": (["conv", "up", "grouped", "depthwise", "line"], []),
    "Recurrent": (["a", "b"], ["lstm", "gru", "cell"]),
    "computed": (["0", "3", "5", "8"], []),
}
WITH_BATCH_NORM = {"Branching", "separable", "signal", "Volumes"}
WITH_A_SPAN = {"Functional", "Branching", "signal", "Recurrent", "computed", "Transformer"}
VALUES = {"edmd": {"rank": 2}, "scratch": {"init": "layerwise", "pretrain_steps": 2}, "hgnp": {"bound": 0}}


def own(name, **more):
    return {"factory": f"{FILE}:{name}"} | more


@functools.cache
def task_for(name):
    data = {"name": "digits", "train_fraction": 0.1}
    return task_from(model=own(name), data=data, train=TRAIN)


@pytest.mark.parametrize("name", NETWORKS)
def test_what_can_be_cut_and_what_is_listed(name):
    task, (cut, whole) = task_for(name), NETWORKS[name]
    assert sorted(layer for group in task.groups for layer in group.producers) == sorted(cut)
    assert uncut_layers(task.initial_model(0), task.structure) == whole
    assert all(layer in " ".join(task.notes) for layer in whole)


@pytest.mark.parametrize(("name", "method"), each_method_on(NETWORKS))
def test_a_method_meets_the_budget_or_says_why_not(name, method, tmp_path):
    task, budget = task_for(name), 0.92 if method in ("edmd", "slimming") else 0.7
    outcome = run_trial(task, method, VALUES.get(method, {}), budget, tmp_path / "model")
    if name not in {"edmd": WITH_A_SPAN, "slimming": WITH_BATCH_NORM}.get(method, NETWORKS):
        assert outcome.status == "not_applicable" and outcome.message
        return
    if (name, method) == ("Volumes", "lowrank"):  # Nearly all of it is transposed convolutions.
        assert outcome.status == "infeasible"
        return
    assert outcome.status == "complete" and "no diagnostics" not in outcome.message, outcome.message
    model = load_model(tmp_path / "model")
    assert outcome.figures["keep"] <= budget
    assert accuracy(model, task.data.test) == outcome.figures["test_accuracy"]
    if name == "Sharing":
        assert model.second.weight is model.first.weight
        assert all(each.requires_grad for each in model.free.parameters())
        assert not any(each.requires_grad for each in model.frozen.parameters())
        if method != "lowrank":  # Factors have new values.
            left = model.frozen.weight
            assert torch.isin(left[left != 0], task.initial_model(0).frozen.weight).all()


def test_a_layer_that_is_split_in_two_stays_whole(tmp_path):
    task = task_for("Halved")
    assert task.groups == [] and "both" in uncut_layers(task.initial_model(0), task.structure)
    assert run_trial(task, "l1", {}, 0.5, tmp_path / "model").status == "not_applicable"
    assert run_trial(task, "magnitude", {}, 0.5, tmp_path / "model").status == "complete"


def test_edmd_refuses_a_span_whose_functional_activations_would_be_left_behind(tmp_path):
    task = make_task(model=own("Functional", args={"activation": "tanh"}), train=TRAIN)
    outcome = run_trial(task, "edmd", {"rank": 2}, 0.9, tmp_path / "model")
    assert outcome.status == "not_applicable" and "activation" in outcome.message


def test_attention_counts_in_the_macs():
    tokens, width = 8, 8
    attention = 4 * tokens * width**2 + 2 * tokens**2 * width
    expected = tokens * width**2 + 2 * attention + 2 * tokens * width * (64 + 48) + 10 * width
    assert count_macs(task_for("Transformer").initial_model(0), digits().example()) == expected


def test_token_numbers_reach_an_embedding_as_they_are(tmp_path):
    train = digits().train
    np.savez(tmp_path / "a.npz", x=train.inputs.reshape(-1, 64).astype(int), y=train.targets)
    task = task_from(model=own("words"), data={"path": tmp_path / "a.npz"}, train=TRAIN)
    assert task.data.example().dtype == torch.int64
    outcome = run_trial(task, "l1", {}, 0.5, tmp_path / "model")
    assert (outcome.status, outcome.message) == ("complete", "")


@pytest.mark.parametrize("method", ["spline", "hgnp", "spectral", "l1", "random", "taylor", "scratch"])
def test_round_to_leaves_multiples_and_a_smaller_budget_no_larger_model(method, tmp_path):
    model, sizes = {"name": "mlp", "hidden": [50, 40, 6], "round_to": 8}, []
    task = make_task(model=model, train=TRAIN, finetune=0, diagnostics=False)
    for budget in (0.95, 0.6, 0.3, 0.15):
        values = {"scope": "global"} if method in ("l1", "spline") else {}
        sizes.append(run_trial(task, method, values, budget, tmp_path / "model").figures["keep"])
        small = load_model(tmp_path / "model")
        assert (small.fc1.out_features % 8, small.fc2.out_features % 8, small.fc3.out_features) == (0, 0, 6)
        assert sizes[-1] <= budget and small.fc1.out_features >= 8 <= small.fc2.out_features
    assert sizes == sorted(sizes, reverse=True)
    assert run_trial(task, method, {}, 0.1, tmp_path / "model").status == "infeasible"


def test_a_head_of_another_width_is_resized_and_the_user_told(tmp_path):
    task = task_from(model=own("Functional"), data=five_classes(tmp_path), train=TRAIN)
    assert task.notes == ["The layer out was resized to the data's 5 classes, and starts at random."]
    assert run_trial(task, "l1", {}, 0.5, tmp_path / "model").status == "complete"
    assert load_model(tmp_path / "model")(task.data.example()).shape == (4, 5)


def five_classes(folder):
    train = digits().train
    np.savez(folder / "five.npz", x=train.inputs[train.targets < 5], y=train.targets[train.targets < 5])
    return {"path": folder / "five.npz"}


def test_the_list_of_torchvisions_names_is_torchvisions():
    assert sorted(TORCHVISION_NAMES) == sorted(models.list_models(module=models))


@pytest.mark.parametrize("name", ["torchvision/mnasnet0_5", "timm/test_vit"])
def test_a_zoos_model_fits_itself_to_the_data(name, tmp_path):
    train = digits().train
    images = train.inputs[:120].repeat(2, axis=2).repeat(2, axis=3)
    np.savez(tmp_path / "a.npz", x=images, y=train.targets[:120] % 3)
    task = task_from(model=name, data={"path": tmp_path / "a.npz"}, train=TRAIN, finetune=0)
    outcome = run_trial(task, "l1", {}, 0.8, tmp_path / "model")
    assert outcome.status == "complete", outcome.message
    assert load_model(tmp_path / "model")(task.data.example()).shape == (4, 3)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("def built(): pass", "Did you mean 'built'"),
        ("def build(): return 3", "expected a plain torch.nn.Module, got int"),
        ("def build(:", "SyntaxError"),
        ("import not_installed", r"ModuleNotFoundError.*net.py, line 2"),
        ("raise SystemExit(2)", "exits when it is imported"),
        ("def build(width): pass", "missing 1 required positional argument: 'width'"),
        ("def build(): return nn.Linear(5, 10)", "cannot take a batch of the data, of shape 4x1x8x8"),
        ("def build(): return nn.Conv2d(1, 10, 3)", r"returns the shape \(4, 10, 6, 6\)"),
        ("def build(): return nn.Flatten()", "no last layer can be resized"),
        (
            "def build(): return nn.Sequential(nn.Flatten(), nn.Linear(64, 10), Log())\n"
            "class Log(nn.Module):\n    def forward(self, x): return x.log()",
            "outputs hold NaN or infinity",
        ),
    ],
)
def test_a_faulty_factory_gets_one_clear_line(source, words, tmp_path):
    (tmp_path / "net.py").write_text(f"from torch import nn\n{source}")
    with pytest.raises(InputError, match=words):
        make_task(model={"factory": f"{tmp_path}/net.py:build"})


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"factory": "net.py"}, "write file.py:function"),
        ("resnet18.a1_in1k", "write timm/resnet18.a1_in1k"),
        ("mobilenetv2", "Did you mean 'mobilenet_v2'"),
        ({"name": "mlp", "round_to": 0}, "round_to"),
    ],
)
def test_a_misspelt_model_is_refused_when_the_study_is_read(model, words):
    with pytest.raises(InputError, match=words):
        read_study(small_study(model=model))


NET = """from torch import nn
{imports}
def build(): return nn.Sequential(nn.Flatten(), nn.Linear(64, 10), act())"""


@pytest.mark.parametrize(
    ("reference", "net", "imports", "helper"),
    [
        ("random.py:build", "random.py", "from parts import act", "parts.py"),
        ("nets.small:build", "nets/small.py", "from nets.parts import act", "nets/parts.py"),
        ("pkg/small.py:build", "pkg/small.py", "from .parts import act", "pkg/parts.py"),
    ],
)
def test_editing_the_file_or_what_it_imports_makes_the_stages_miss(reference, net, imports, helper, tmp_path):
    (tmp_path / net).parent.mkdir(exist_ok=True)
    if "pkg" in net:
        (tmp_path / "pkg/__init__.py").touch()
    (tmp_path / "study.yaml").write_text(f"model: {{factory: '{reference}'}}\ndata: digits")

    def task_with(activation, comment=""):
        (tmp_path / net).write_text(NET.format(imports=imports) + comment)
        (tmp_path / helper).write_text(f"from torch.nn import {activation} as act")
        return task_from(tmp_path / "study.yaml")

    first, same, other, edited = (
        task_with("ReLU"),
        task_with("ReLU"),
        task_with("Tanh"),
        task_with("Tanh", " #"),
    )
    assert first.fingerprint == same.fingerprint != other.fingerprint != edited.fingerprint
    assert [type(task.initial_model(0)[2]) for task in (first, other)] == [nn.ReLU, nn.Tanh]


@pytest.mark.parametrize("namesake", ["prunetune.py", "prunetune/notes.txt"])
def test_a_users_file_imports_prunetune_beside_its_namesakes(namesake, tmp_path):
    for name in (namesake, "orchestrator.py", "analysis.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("MINE = 7")
    (tmp_path / "net.py").write_text("import analysis, prunetune\nown = analysis.MINE, prunetune.InputError")
    as_in_a_worker = (
        "import sys; from trainables.runtime.user_code import InputError, UserCode\n"
        "assert UserCode.find(sys.argv[1], 'model').load() == (7, InputError)"
    )
    subprocess.run([sys.executable, "-c", as_in_a_worker, f"{tmp_path}/net.py:own"], check=True)


def test_a_factory_in_an_installed_module_takes_args():
    task = task_from(
        model={"factory": "torchvision.ops:MLP", "args": {"in_channels": 2, "hidden_channels": [8, 2]}},
        data="x-shape",
    )
    assert task.dense_params == 3 * 8 + 9 * 2


def test_a_wholly_frozen_factory_trains_and_the_user_is_told(tmp_path):
    (tmp_path / "net.py").write_text(NET.format(imports="act = nn.Tanh") + ".requires_grad_(False)")
    task = make_task(model={"factory": f"{tmp_path}/net.py:build"})
    assert "whole model is frozen" in task.notes[0]
    assert run_trial(task, "dense", {}, None, tmp_path / "model").figures["test_accuracy"] > 0.7


def test_a_loaded_model_unpickles_in_a_process_that_has_only_its_file(tmp_path):
    task = task_for("Functional")
    run_trial(task, "l1", {}, 0.5, tmp_path / "model")
    model, x = load_model(tmp_path / "model"), task.data.example()
    torch.save((model, x, model(x)), tmp_path / "whole.pt")
    script = (
        "import sys, torch; model, x, y = torch.load(sys.argv[1], weights_only=False); import own_models\n"
        "print(type(model) is own_models.Functional, torch.allclose(model(x), y, atol=1e-5))"
    )
    shutil.copy(FILE, tmp_path)
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "whole.pt"], cwd=tmp_path)
    assert printed.split() == [b"True", b"True"]
