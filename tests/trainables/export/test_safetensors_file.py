"""A study's model goes into the user's own class, by `export` or by `save_pruned`."""

import runpy

import numpy as np
import pytest
import torch
from typer.testing import CliRunner

import prunetune
from prunetune.cli.commands import app
from tests.support import tiny_transformers
from tests.support.stored_study import printed, stored_study
from tests.trainables.checkpoint.own_code.test_held_masks import count_zeros
from trainables.checkpoint.model_file import stored_probes

pytestmark = pytest.mark.filterwarnings("error:.*(not checked|cannot check):UserWarning")

NET = """
from torch import nn

class Net(nn.Module):
    def __init__(self, token=""):
        super().__init__()
        self.token, self.hidden, self.out = token, nn.Linear(3, 32), nn.Linear(32, 5)

    def forward(self, x):
        return self.out(self.hidden(x).relu()), x.sum(1)
"""
CUT = ("l1", "structured", 0.7, {})
X = 5 + torch.randn(7, 3, generator=torch.Generator().manual_seed(0))


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """A regression whose last layer is resized, and whose targets are far from standard."""
    (home := tmp_path_factory.mktemp("regression")).joinpath("net.py").write_text(NET)
    x = np.random.default_rng(0).normal(5, 2, (200, 3)).astype(np.float32)
    np.savez(home / "data.npz", x_train=x, y_train=1000 + 50 * x[:, 0])
    model = {"factory": f"{home}/net.py:Net", "args": {"token": "made-up-4711"}}
    study = {"model": model, "data": {"path": f"{home}/data.npz"}, "task": "regression", "finetune": 0}
    return stored_study(home / "study", CUT, ("magnitude", "mask", 0.5, {}), **study)


def own_net(results):
    return runpy.run_path(results.path.parent / "net.py")["Net"]()


@pytest.mark.parametrize("trial", [0, 1, 2])
def test_the_factorys_model_gives_the_trials_outputs_in_the_targets_units(trial, results, tmp_path):
    export, wanted = results.export(tmp_path / "m.safetensors", trial), results.load_model(trial)
    prunetune.save_pruned(wanted, tmp_path / "saved")
    prunetune.save_pruned(prunetune.load_pruned(own_net(results), export.path), tmp_path / "again")
    for file in (export.path, tmp_path / "saved", tmp_path / "again"):
        predicted, total = prunetune.load_pruned(own_net(results), file)(X)
        assert torch.equal(predicted, wanted(X)) and predicted.min() > 900 and torch.equal(total, X.sum(1))
    assert torch.equal(prunetune.load_pruned(results.load_model(0), export.path)(X)[0], wanted(X))


def test_the_export_tells_the_preprocessing_and_holds_no_secret_code_or_sample(results, tmp_path):
    about = (export := results.export(tmp_path / "m.safetensors", 2)).description
    words, mean = printed(export), np.ravel(results.normalization["mean"])
    assert all(each in words for each in ("load_pruned", "hold_masks", "own units", f"{mean[1]:.7g}"))
    assert not about["raw"] and about["preprocessing"]["std"] == results.normalization["std"]
    assert about["output_scale"]["mean"][0] == pytest.approx(1250, rel=0.02)
    content = export.path.read_bytes() + export.description_path.read_bytes() + words.encode()
    private = [b"made-up", b"def forward", str(results.path.parent).encode()]
    assert not [
        each for each in (*private, stored_probes(results.path)[0].numpy().tobytes()) if each in content
    ]


def test_a_studys_masks_are_held(results):
    count = count_zeros(model := prunetune.hold_masks(results.load_model(2)))
    model(X).sum().backward()
    torch.optim.Adam(model.parameters()).step()
    assert count_zeros(model) == count > 0


def test_raw_int8_and_anothers_file_are_refused(results, tmp_path):
    out = tmp_path / "m.safetensors"
    with pytest.raises(prunetune.InputError, match="cannot hold the preprocessing"):
        results.export(out, 1, raw=True)
    with pytest.raises(prunetune.InputError, match="writes ONNX only"):
        results.export(out, 1, int8=True)
    command = ["export", str(results.path), "--out", str(out), "--trial", "1"]
    assert "cannot hold the preprocessing" in str(CliRunner().invoke(app, [*command, "--raw"]).exception)
    out.write_text("mine")
    with pytest.raises(prunetune.InputError, match="--force"):
        results.export(out, 1)
    for options in (["--force"], ["--no-raw"]):
        assert CliRunner().invoke(app, command + options).exit_code == 0


def torchvision_resnet():
    from torchvision.models import resnet18

    return resnet18()


def timm_resnet():
    import timm

    return timm.create_model("test_resnet")


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "build"),
    [({"name": "resnet18", "stem": "cifar"}, torchvision_resnet), ("timm/test_resnet", timm_resnet)],
)
def test_a_zoos_network_as_it_comes_takes_the_studys_stem_and_classes(model, build, tmp_path):
    x = torch.randn(40, 1, 8, 8)
    np.savez(tmp_path / "data.npz", x_train=x.numpy(), y_train=np.arange(40) % 2)
    study = {"model": model, "data": {"path": f"{tmp_path}/data.npz"}, "train": {"epochs": 1}, "finetune": 0}
    results = stored_study(tmp_path / "study", CUT, **study)
    loaded = prunetune.load_pruned(build(), results.export(tmp_path / "m.safetensors", 1).path)
    torch.testing.assert_close(loaded(x), results.load_model(1)(x))


@pytest.mark.exhaustive
def test_a_hugging_face_class_takes_the_studys_heads_and_labels(tmp_path):
    results = stored_study(tmp_path / "study", CUT, **tiny_transformers.text_study(tmp_path))
    export = results.export(tmp_path / "m.safetensors", 1)
    loaded = prunetune.load_pruned(tiny_transformers.hugging_face("distilbert", num_labels=5), export.path)
    inputs = tiny_transformers.encoded(["a fine film", "dull"]) | {"labels": torch.tensor([1, 0])}
    torch.testing.assert_close(loaded(**inputs).loss, results.load_model(1)(**inputs).loss)
    assert loaded.config.num_labels == 2 and (tmp_path / "m.safetensors.tokenizer").is_dir()
