"""Trained weights against labels that are numbered otherwise, and against those that are right."""

import json
import re
import warnings
from functools import cache

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import save_file
from torch import nn

import prunetune
from search_spaces.errors import InputError
from search_spaces.reading.study_file import read_study
from tests.support.helpers import accuracy, small_study, task_from
from trainables.data.dataset import Dataset, Split
from trainables.models.adapting.label_check.finding import compare_with_labels
from trainables.models.adapting.outputs import classification_for
from trainables.models.for_study import prepare_study

SOURCE = """
from safetensors.torch import load_file
from torch import nn
def build(inputs, outputs, file=None):
    model = nn.Sequential(nn.Flatten(), nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, outputs))
    if file:
        model.load_state_dict(load_file(file))
    return model
"""


def network(inputs, outputs):
    return nn.Sequential(nn.Flatten(), nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, outputs))


def blobs(classes, samples=240, apart=3.0):
    labels = torch.arange(samples) % classes
    return apart * torch.randn(classes, 12)[labels] + torch.randn(samples, 12), labels


def fitted(x, y, outputs, steps=40):
    model = network(x[0].numel(), outputs)
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(steps):
        optimizer.zero_grad()
        scores = model(x)
        nn.functional.cross_entropy(
            torch.cat([0 * scores, scores], 1) if outputs == 1 else scores, y
        ).backward()
        optimizer.step()
    return model.eval()


@cache
def trained(outputs):
    torch.manual_seed(outputs)
    x, y = blobs(max(outputs, 2))
    return fitted(x, y, outputs), x, y


def notes_of(model, data, **options):
    with warnings.catch_warnings(action="ignore"):
        return " ".join(
            prunetune.summarize(prunetune.prune(model, "l1", 0.5, data, refit=False, **options)).notes
        )


def finding_for(model, x, y, classes):
    split = Split(x.numpy(), y.numpy())
    data = Dataset(split, split, split, "", tuple(map(str, range(classes))))
    return compare_with_labels(model, data, classification_for(model, data, None)[0])


def study_of(folder, model, data, epochs=0, loads_itself=False, **keys):
    (folder / "net.py").write_text(SOURCE)
    save_file(model.state_dict(), file := str(folder / "net.safetensors"))
    args = {"inputs": model[1].in_features, "outputs": model[3].out_features}
    weights = {"args": args | {"file": file}} if loads_itself else {"args": args, "weights": file}
    own = {"factory": f"{folder / 'net.py'}:build", **weights, **keys}
    return {"model": own, "data": data, "train": {"epochs": epochs}}


def arrays(folder, x, y):
    np.savez(folder / "a.npz", x=np.asarray(x), y=np.asarray(y))
    return {"path": str(folder / "a.npz")}


TEXT_ORDER = torch.tensor([0, 1, 10, 11, 2, 3, 4, 5, 6, 7, 8, 9])


@pytest.mark.parametrize(
    ("outputs", "used", "labels", "words"),
    [
        (10, range(9), torch.arange(1, 11), "gets 0% right, but 100% if the labels count from 1.*Subtract 1"),
        (10, range(10), torch.arange(1, 11), "run from 1 to 10.*100% if the labels count from 1"),
        (10, range(1, 10), torch.arange(-1, 9), "background.*Add 1"),
        (10, range(10), [0, 1, 2, 5, 4, 3, 6, 7, 8, 9], "80% right, but 100%.*by {3: 5, 5: 3}"),
        (10, range(10), [10, 1, 2, 3, 4, 5, 6, 7, 8, 9], "run from 1 to 10.*by {10: 0}"),
        (4, range(4), [2, 0, 3, 1], "by {0: 1, 1: 3, 2: 0, 3: 2}"),
        (2, range(2), [1, 0], "by {0: 1, 1: 0}.*check_labels=False"),
        (1, range(2), [1, 0], "by {0: 1, 1: 0}"),
        (1, range(2), [-1, 1], "by {-1: 0}"),
        (12, range(12), TEXT_ORDER, "model has the classes sorted as text"),
        (12, range(12), TEXT_ORDER.argsort(), "labels number the classes sorted as text"),
    ],
)
def test_prune_refuses_another_numbering_and_names_it(outputs, used, labels, words):
    model, x, y = trained(outputs)
    rows = torch.isin(y, torch.tensor(used))
    with pytest.raises(InputError, match=words):
        notes_of(model, (x[rows], torch.as_tensor(labels)[y[rows]]))


def test_right_labels_hear_nothing_and_wrong_ones_can_be_meant():
    model, x, y = trained(4)
    assert notes_of(model, (x, y)) == notes_of(model, (x, 3 - y), check_labels=False) == ""


def test_an_untrained_model_is_told_of_a_shift_only_by_the_labels_range():
    with pytest.raises(InputError, match="If they count from 1, subtract 1"):
        notes_of(network(12, 4), (torch.randn(40, 12), torch.arange(40) % 4 + 1))


def test_a_model_at_chance_goes_on_with_a_warning():
    model, x, y = trained(4)
    assert "no better than chance" in notes_of(model, (x, torch.arange(len(y)) // 60))


def test_a_few_samples_warn_and_a_dozen_refuse():
    model, x, y = trained(10)
    assert "may not be numbered" in notes_of(model, (x[:6], y[:6] + 1))
    with pytest.raises(InputError, match="count from 1"):
        notes_of(model, (x[y < 9][:12], y[y < 9][:12] + 1))


@pytest.mark.parametrize(("each", "shifted"), [(1, True), (5, False)])
def test_a_thousand_classes(each, shifted):
    torch.manual_seed(0)
    head, y = nn.Linear(64, 1000, bias=False), torch.arange(999).repeat(each)
    x, order = head.weight.detach()[y] + 0.1 * torch.randn(len(y), 64), torch.randperm(1000)
    found = finding_for(nn.Sequential(head), x, y + 1 if shifted else order[y], 1000)
    assert found.is_sure and found.is_whole == shifted and 0.6 < found.better.hits.mean() < 1


@pytest.mark.parametrize("rounds", [6, pytest.param(300, marks=pytest.mark.exhaustive)])
def test_models_without_another_numbering_are_not_refused(rounds):
    torch.manual_seed(0)
    refused = []
    for number in range(rounds):
        classes = (2, 3, 10)[number % 3]
        x, y = blobs(classes, apart=10)
        faint, _ = blobs(classes, apart=0.3)
        good, rare = fitted(x, y, classes, 15), (y == 0) | (torch.rand(len(y)) < 0.1)
        cases = {
            "untrained": (network(12, classes), x, y),
            "at chance": (good, x, y[torch.randperm(len(y))]),
            "weak": (fitted(faint[:60], y[:60], classes, 15), faint[60:], y[60:]),
            "collapsed": (fitted(x, 0 * y + 1, classes, 15), x[rare], y[rare]),
            "merges two classes": (fitted(x, y.clamp(min=1), classes, 15), x[rare], y[rare]),
            "lopsided": (good, x[rare], y[rare]),
        }
        refused += [name for name, case in cases.items() if finding_for(*case, classes).is_sure]
    assert len(refused) <= rounds // 300, refused


def test_the_check_leaves_the_result_and_the_random_numbers_alone():
    model, (x, y) = network(12, 3), blobs(3)
    model[2].register_forward_hook(lambda _, __, output: output + 0 * torch.rand(()))
    ends = []
    for check in (True, False):
        torch.manual_seed(0)
        with warnings.catch_warnings(action="ignore"):
            small = prunetune.prune(model, "l1", 0.5, (x, y), finetune=1, check_labels=check)
        ends.append([torch.get_rng_state(), *small.parameters()])
    assert all(map(torch.equal, *ends))


@pytest.mark.parametrize(("epochs", "loads_itself"), [(0, False), (2, False), (0, True)])
@pytest.mark.parametrize("names", [["dog", "ant", "cat", "bee"], [1, 2, 3]])
def test_a_study_names_the_classes_that_mend_it(names, epochs, loads_itself, tmp_path):
    model, x, y = trained(4)
    x, y = x[y < len(names)], y[y < len(names)]
    study = study_of(tmp_path, model, arrays(tmp_path, x, np.array(names)[y]), epochs, loads_itself)
    with pytest.raises(InputError, match=r"model\.check_labels: false") as refusal:
        task_from(**study)
    study["data"]["classes"] = json.loads(re.search(r"data.classes to (\[.*\])", str(refusal.value))[1])
    task = task_from(**study)
    assert task.data.class_names[: len(names)] == tuple(map(str, names))
    assert accuracy(task.initial_model(0), task.data.test) == 1


def test_a_study_may_mean_its_labels_and_one_that_has_run_is_still_read(tmp_path):
    model, x, y = trained(4)
    study = study_of(tmp_path, model, arrays(tmp_path, x, 3 - y))
    stored = prepare_study(read_study(small_study(**study)))[1]
    study["model"]["check_labels"] = False
    assert task_from(**study).data.fingerprint == stored.fingerprint
    assert "may not be numbered" in stored.cautions[-1]


def test_a_wrong_numbering_does_not_hide_behind_a_wrong_scale(tmp_path):
    _, x, y = trained(4)
    standard = (x - x.mean(0)) / x.std(0)
    study = study_of(tmp_path, fitted(standard, y, 4), arrays(tmp_path, 100 + standard, (y + 1) % 4))
    with pytest.raises(InputError, match=r'but 100% if .* \["1", "2", "3", "0"\]'):
        task_from(**study)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root, random, labels = tmp_path_factory.mktemp("photos"), np.random.default_rng(0), np.arange(120) % 12
    pixels = (
        random.integers(40, 215, (12, 4, 4, 3))[labels] + random.integers(-9, 9, (120, 4, 4, 3))
    ).astype("u1")
    for number, (image, label) in enumerate(zip(pixels, labels, strict=True)):
        (root / str(label)).mkdir(exist_ok=True)
        Image.fromarray(image).save(root / str(label) / f"{number}.png")
    return {"path": str(root)}, torch.tensor(pixels / 255).float().permute(0, 3, 1, 2), torch.tensor(labels)


def test_numbered_folders_take_torchvisions_order_if_the_weights_have_learnt_it(folders, tmp_path):
    data, x, y = folders
    torch.manual_seed(0)
    model, by_text = fitted(x, TEXT_ORDER.argsort()[y], 12, 80), tuple(map(str, TEXT_ORDER.tolist()))
    task = task_from(**study_of(tmp_path, model, data))
    assert task.data.class_names == task.objective.classes == by_text
    assert accuracy(task.initial_model(0), task.data.test) == 1
    listed = task_from(**study_of(tmp_path, model, data | {"classes": by_text}))
    assert task.data.fingerprint == listed.data.fingerprint
    with warnings.catch_warnings(action="ignore"):
        assert prunetune.summarize(prunetune.prune(model, "l1", 0.9, data)).score["accuracy"][0] == 1
    with pytest.raises(InputError, match="sorted as text"):
        task_from(**study_of(tmp_path, model, data | {"classes": [*range(12)]}))


def test_a_regressor_that_is_worse_than_the_mean_is_told_so():
    torch.manual_seed(0)
    model, x = network(12, 2), torch.randn(64, 12)
    y = model(x).detach() + 0.01 * torch.randn(64, 2)
    assert notes_of(model, (x, y), task="regression") == ""
    assert "the targets' mean alone" in notes_of(model, (x, y[torch.randperm(64)]), task="regression")


def test_labels_from_1_are_refused_even_with_few_classes_and_a_narrow_last_layer():
    x, y = torch.eye(3).repeat(40, 1) + 0.05 * torch.randn(120, 3), torch.arange(120) % 3
    model = nn.Sequential(nn.Linear(3, 3, bias=False), nn.ReLU(), nn.Linear(3, 3, bias=False))
    for layer in model[::2]:
        nn.init.eye_(layer.weight)
    with pytest.raises(InputError, match="Subtract 1 from each label"):
        notes_of(model, (x[y < 2], y[y < 2] + 1))
