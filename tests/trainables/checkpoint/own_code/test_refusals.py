"""The wrong model, a bad file or a bad argument is refused, and nothing is lost."""

import copy
import json
import sys

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn

import prunetune
from prunetune import InputError
from tests.trainables.checkpoint.own_code.nets import Net, X, assert_same, mlp, pruned
from trainables.checkpoint.own_code import saving


@pytest.fixture(scope="module")
def small():
    return pruned(scope="layer")


@pytest.fixture(scope="module")
def file(small, tmp_path_factory):
    prunetune.save_pruned(small, path := tmp_path_factory.mktemp("saved") / "new" / "small.safetensors")
    return path


class Residual(Net):
    def step(self, block, x):
        return block(x).relu() + x.mean()


class Squashed(Net):
    def forward(self, x):
        return super().forward(x).sigmoid()


class Paired(Net):
    def forward(self, x):
        return super().forward(x), x


class Fixed(Net):
    def step(self, block, x):
        return block(x.view(len(x), 16))


WRONG = {
    "the layer act is a Tanh, and not a ReLU": lambda: Net(act=nn.Tanh),
    "the layer blocks.2 is not in the saved model": lambda: Net(depth=3),
    "the layer blocks.1 is missing": lambda: Net(depth=1),
    r"the layer fc has a `weight` of shape \[32, 8\]": lambda: Net(width=32),
    r"the layer conv has stride=\(2, 2\)": lambda: Net(stride=2),
    "the layer conv has no `bias`": lambda: Net(bias=False),
    "first differs at the layer out.*gain=3.0": lambda: Net(gain=3.0),
    "are off by .* first differs at the layer blocks.1": Residual,
    "first differs after its last layer": Squashed,
    "other shapes": Paired,
    "gives no outputs .* at the layer blocks.0": Fixed,
    "the layer conv is missing": mlp,
}


@pytest.mark.parametrize("words", WRONG)
def test_the_wrong_model_hears_of_its_first_layer_that_differs_and_stays_as_it_was(words, file):
    before = copy.deepcopy(model := WRONG[words]())
    with pytest.raises(InputError, match=words):
        prunetune.load_pruned(model, file)
    assert repr(model) == repr(before) and vars(model).keys() == vars(before).keys() and model.training
    torch.testing.assert_close(model.state_dict(), before.state_dict(), rtol=0, atol=0)


def test_edmds_block_takes_the_place_only_of_the_layers_that_it_replaced(tmp_path):
    prunetune.save_pruned(pruned(mlp, "edmd", 0.7, rank=2, span="3:6"), tmp_path / "small")
    (other := mlp())[4] = nn.Tanh()
    with pytest.raises(InputError, match="the layer 4 is a Tanh, and not a ReLU"):
        prunetune.load_pruned(other, tmp_path / "small")


def test_a_renamed_class_with_the_same_outputs_is_the_same_model(small, file):
    assert torch.equal(prunetune.load_pruned(type("Renamed", (Net,), {})(), file)(X), small(X))


def rewritten(file, out, change):
    with safe_open(file, "pt") as opened:
        written = json.loads(opened.metadata()["prunetune_pruned"])
    change(written)
    save_file(load_file(file), out, {"prunetune_pruned": json.dumps(written)})


BAD_FILES = {
    "does not exist": lambda file, out: None,
    "is a folder": lambda file, out: out.mkdir(),
    "truncated": lambda file, out: out.write_bytes(file.read_bytes()[:-9]),
    "truncated or damaged": lambda file, out: out.touch(),
    "never what torch.save has": lambda file, out: torch.save(Net().state_dict(), out),
    "holds only weights": lambda file, out: save_file(load_file(file), out),
    "a study's own file": lambda file, out: save_file(load_file(file), out, {"prunetune": "{}"}),
    "not those that were saved": lambda file, out: out.write_bytes(file.read_bytes()[:-4] + b"\1\2\3\4"),
    "Upgrade prunetune": lambda file, out: rewritten(file, out, lambda all: all.update(format=2, model=0)),
    "does not describe a model": lambda file, out: rewritten(file, out, lambda all: all["model"].clear()),
}


@pytest.mark.parametrize("words", BAD_FILES)
def test_a_bad_file_is_named_for_what_it_is(words, file, tmp_path):
    BAD_FILES[words](file, tmp_path / "bad")
    with pytest.raises(InputError, match=words):
        prunetune.load_pruned(Net(), tmp_path / "bad")


OVERSTEPS = {
    "a text": lambda model: model["needed"].update({"": {"gain": "text"}}),
    "a method": lambda model: model["needed"].update(fc={"forward": None}),
    "the hooks": lambda model: model["needed"].update(fc={"_forward_hooks": []}),
    "the class": lambda model: model["layers"]["fc"]["tensors"].update(__class__="none"),
    "our own texts": lambda model: model["texts"].update(forward="text"),
    "a module": lambda model: model["layers"]["act"].update(kind="colorsys.Layer"),
    "no layer": lambda model: model["layers"]["act"].update(kind="Parameter"),
    "a class as ours": lambda model: model["added"].update(
        act={"type": "replaced", "class": ["colorsys", "x"]}
    ),
}


@pytest.mark.parametrize("what", OVERSTEPS)
def test_a_file_sets_only_numbers_and_imports_nothing(what, file, tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    rewritten(file, tmp_path / "bad", lambda written: OVERSTEPS[what](written["model"]))
    with pytest.raises(InputError, match=r"no file may set|holds no code|damaged|KeyError"):
        prunetune.load_pruned(Net(), tmp_path / "bad")
    assert "colorsys" not in sys.modules


def test_a_class_of_the_users_that_came_later_must_be_in_the_instance(small, tmp_path):
    class Doubled(nn.Module):
        def forward(self, x):
            return 2 * x

    (changed := copy.deepcopy(small)).act = Doubled()
    prunetune.save_pruned(changed, tmp_path / "small")
    with pytest.raises(InputError, match="the layer act must be a Doubled"):
        prunetune.load_pruned(Net(), tmp_path / "small")
    assert_same(prunetune.load_pruned(Net(act=Doubled), tmp_path / "small"), changed)


def test_bad_arguments(small, file, tmp_path):
    (sparse := Net()).register_buffer("edges", torch.eye(3).to_sparse())
    calls = {
        "the class Net itself": lambda: prunetune.load_pruned(Net, file),
        "got OrderedDict": lambda: prunetune.save_pruned(small.state_dict(), file),
        "path: expected": lambda: prunetune.save_pruned(small, None),
        "is a folder": lambda: prunetune.save_pruned(small, tmp_path),
        "example: the model cannot take": lambda: prunetune.save_pruned(small, file, torch.ones(2, 3)),
        "example: give a batch": lambda: prunetune.save_pruned(small, file, "digits"),
        "has no values yet": lambda: prunetune.save_pruned(Net().to("meta"), file),
        "edges is no plain tensor": lambda: prunetune.save_pruned(sparse, file),
    }
    for words, call in calls.items():
        with pytest.raises(InputError, match=words):
            call()


def test_a_failed_write_leaves_the_older_file(small, tmp_path, monkeypatch):
    def fill_the_disk(header, tensors, path):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    (path := tmp_path / "small").write_bytes(b"older")
    monkeypatch.setattr(saving, "write_file", fill_the_disk)
    with pytest.raises(prunetune.WorkError, match="No space left"):
        prunetune.save_pruned(small, path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"older"]
