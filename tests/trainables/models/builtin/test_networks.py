"""The papers' networks."""

import functools
from pathlib import Path

import pytest
import torch
from torchvision import models

from search_spaces.errors import InputError
from search_spaces.folders import cache_folder
from search_spaces.reading.study_file import read_study
from search_spaces.sections.model import MODELS, ModelSpec, read_model
from tests.support.helpers import accuracy, load_model, make_task, run_trial, small_study
from tests.support.paper_data import write_classes
from trainables.layers.counting import count_params
from trainables.methods.registry import METHODS
from trainables.models.builtin.catalogue import BUILDERS, build_model
from trainables.models.builtin.residual import build_preresnet
from trainables.task import Task

CIFAR, IMAGENET = ((3, 32, 32), 10), ((3, 224, 224), 1000)
# One of each family, with the side of its test images. The other two only repeat their blocks.
FAMILIES = {
    "edmd-mlp": 8,
    "mnistnet": 16,
    "resnet20": 8,
    "preresnet101": 8,
    "vgg16": 8,
    "resnet18": 8,
    "alexnet": 63,
}
DEEPER = {"resnet56": 8, "resnet50": 8}
LARGE = {"preresnet101", "vgg16", "resnet18", "alexnet"}
WITH_HIDDEN_HEAD = {"edmd-mlp", "mnistnet", "alexnet"}  # These are also the ones without BatchNorm.


def test_every_model_has_a_builder():
    assert list(BUILDERS) == list(MODELS)


@pytest.mark.parametrize(
    ("written", "data", "params"),
    [
        ("mnistnet", ((1, 28, 28), 10), 431_080),
        ("edmd-mlp", ((1, 28, 28), 10), 785 * 20 + 4 * 21 * 20 + 21 * 10),
        ("resnet20", CIFAR, 269_722),
        ("resnet56", CIFAR, 853_018),
        # PreResNet-164's 1,703,258, less seven plain blocks of each stage.
        ("preresnet101", CIFAR, 1_703_258 - 7 * sum(17 * width**2 + 12 * width for width in (16, 32, 64))),
        ("vgg16", CIFAR, 14_724_042),
        ("resnet18", IMAGENET, 11_689_512),
        ({"name": "resnet18", "stem": "cifar"}, CIFAR, 11_173_962),
        ("resnet50", IMAGENET, 25_557_032),
        ("alexnet", IMAGENET, 61_100_840),
    ],
)
def test_the_known_parameter_counts(written, data, params):
    model = build_model(read_model(written), *data).eval()
    assert count_params(model) == params
    assert model(torch.zeros(1, *data[0])).shape == (1, data[1])


def test_the_preresnet_builder_gives_the_published_164_layer_network():
    assert count_params(build_preresnet(ModelSpec(name="preresnet164"), *CIFAR)) == 1_703_258


@functools.lru_cache(maxsize=1)
def task_for(name):
    folder = cache_folder() / f"images-for-{name}"
    write_classes(folder, 10, side=(FAMILIES | DEEPER)[name])
    train = {"epochs": 1, "batch_size": 7, "lr": 0.001, "flip": True, "crop": 1}
    study = read_study(
        small_study(model=name, data={"path": folder}, train=train, diagnostics=name != "alexnet")
    )
    return Task.of_study(study, cache_folder())


def marks_for(name, method):
    if name not in LARGE:
        return ()
    often = method in {"l1", "edmd", "spectral"} and name == "resnet18"  # The others take ten seconds each.
    return pytest.mark.slow if often else pytest.mark.exhaustive


@pytest.mark.parametrize(
    ("name", "method"),
    [pytest.param(name, method, marks=marks_for(name, method)) for name in FAMILIES for method in METHODS]
    + [pytest.param(name, "spline", marks=pytest.mark.exhaustive) for name in DEEPER],
)
def test_every_method_that_applies_gets_through_a_trial(name, method, tmp_path):
    task, values = (
        task_for(name),
        {"edmd": {"rank": 2}, "scratch": {"init": "layerwise", "pretrain_steps": 1}},
    )
    outcome = run_trial(task, method, values.get(method, {}), 0.8, tmp_path / "model")
    has_no_span = name not in WITH_HIDDEN_HEAD and "resnet" not in name
    if (method == "slimming" and name in WITH_HIDDEN_HEAD) or (method == "edmd" and has_no_span):
        assert outcome.status == "not_applicable"
        return
    assert outcome.status == "complete" and "no diagnostics" not in outcome.message, outcome.message
    assert outcome.figures["keep"] <= 0.8
    assert accuracy(load_model(tmp_path / "model"), task.data.test) == outcome.figures["test_accuracy"]
    (tmp_path / "model").unlink()


def test_channels_behind_a_padded_shortcut_stay_whole():
    assert [group.producers for group in task_for("resnet20").groups] == [
        (f"stage{stage}.{block}.branch.0",) for stage in (1, 2, 3) for block in range(3)
    ]


def test_pretrained_weights_fill_every_layer_that_keeps_its_shape(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    file = tmp_path / "hub" / "checkpoints" / Path(models.ResNet18_Weights.IMAGENET1K_V1.url).name
    file.parent.mkdir(parents=True)
    file.write_text("Please log in")
    with pytest.raises(InputError, match="cannot get resnet18's weights"):
        make_task(model={"name": "resnet18", "pretrained": True})
    torch.save(weights := models.resnet18().state_dict(), file)
    model = make_task(model={"name": "resnet18", "pretrained": True}).initial_model(0)
    assert torch.equal(model.layer3[1].conv2.weight, weights["layer3.1.conv2.weight"])
    assert (model.conv1.in_channels, model.fc.out_features) == (1, 10)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model": "alexnet"}, "at least 63x63, but the data's shape is 1x8x8"),
        ({"model": "vgg16", "data": "x-shape"}, "vgg16 takes images"),
        ({"train": {"flip": True}, "data": "x-shape"}, "flip and crop are for images"),
        ({"model": {"name": "mlp", "ignore": ["fc11"]}}, "Did you mean 'fc1'"),
        ({"model": {"name": "resnet18", "stem": "cifar", "pretrained": True}}, "need the imagenet stem"),
        ({"data": {"name": "digits", "image_size": 32}}, "comes in one size"),
        ({"data": {"name": "digits", "path": "photos"}}, "give either"),
    ],
)
def test_what_does_not_go_together_is_refused(changes, words, tmp_path):
    with pytest.raises(InputError, match=words):
        study = read_study(small_study(**changes))
        Task.of_study(study, tmp_path)
