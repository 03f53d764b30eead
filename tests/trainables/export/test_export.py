import onnxruntime
import pytest
import torch
from torch import nn

import prunetune
from search_spaces.errors import WorkError
from tests.support import own_tasks
from tests.support.helpers import load_model, make_task, run_trial
from tests.trainables.models.adapting.test_own_models import task_for
from trainables.export.writing import write_checked
from trainables.runtime.batches import first_samples, forward


def run_file(path, x):
    if path.suffix == ".pt2":
        return torch.export.load(path).module()(x)
    return torch.from_numpy(onnxruntime.InferenceSession(path).run(["logits"], {"input": x.numpy()})[0])


@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
@pytest.mark.parametrize(
    ("name", "method"), [("Transformer", "spectral"), ("separable", "l1"), ("Branching", "edmd")]
)
def test_a_file_gives_the_models_outputs_at_any_batch_size(name, method, suffix, tmp_path):
    task, path = task_for(name), tmp_path / f"model{suffix}"
    run_trial(task, method, {"rank": 2} if method == "edmd" else {}, 0.9, tmp_path / "stored")
    model, (x, _) = load_model(tmp_path / "stored"), next(task.data.test.batches(101))
    assert write_checked(model, task.data.probes(), path, suffix) < 1e-4
    torch.testing.assert_close(run_file(path, x), model(x), rtol=1e-4, atol=1e-4)
    assert b"own_models.py" not in path.read_bytes()


@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
def test_a_structured_file_is_smaller_in_proportion(suffix, tmp_path):
    task, sizes = make_task(model={"name": "mlp", "hidden": [600, 600]}, train={"epochs": 1}, finetune=0), []
    for method, budget in (("dense", None), ("l1", 0.25)):
        run_trial(task, method, {}, budget, tmp_path / "stored")
        write_checked(load_model(tmp_path / "stored"), task.data.probes(), tmp_path / method, suffix)
        sizes.append((tmp_path / method).stat().st_size)
    assert sizes[1] / sizes[0] == pytest.approx(0.25, abs=0.015)


class Noisy(nn.Linear):
    def forward(self, x):
        return nn.functional.dropout(super().forward(x))


class Branches(nn.Linear):
    def forward(self, x):
        return super().forward(x if x.sum() > 0 else -x)


@pytest.mark.parametrize(
    ("kind", "words"), [(Noisy, "does not give the trial's outputs"), (Branches, "branch")]
)
def test_a_model_that_the_file_would_not_reproduce_is_refused(kind, words, tmp_path):
    with pytest.raises(WorkError, match=words):
        write_checked(kind(4, 9).eval(), torch.randn(6, 4), tmp_path / "model", ".pt2")


@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
@pytest.mark.parametrize("form", ["tuple", "dict", "packed", "counting"])
def test_several_inputs_keep_their_names_and_a_free_batch(form, suffix, tmp_path):
    picture, word, _ = own_tasks.fusion_arrays(9)
    named, path = {"word": word, "picture": picture}, tmp_path / f"model{suffix}"
    model = {"packed": own_tasks.PackedFusion, "counting": own_tasks.CountingFusion}.get(
        form, own_tasks.Fusion
    )().eval()
    inputs = {"tuple": (picture, word), "packed": (named,)}.get(form, named)
    write_checked(model, first_samples(inputs, 6), path, suffix)
    if suffix == ".pt2":
        found = forward(torch.export.load(path).module(), inputs)
    else:
        arrays = {name: tensor.numpy() for name, tensor in named.items()}
        found = torch.from_numpy(onnxruntime.InferenceSession(path).run(["logits"], arrays)[0])
    torch.testing.assert_close(found, forward(model, inputs), rtol=1e-4, atol=1e-4)


def test_several_outputs_are_all_in_the_file(tmp_path):
    model, x = own_tasks.TwoHeads().eval(), torch.randn(6, 6)
    write_checked(model, x, tmp_path / "model.onnx", ".onnx", "output")
    found = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(
        ["output_0", "output_1"], {"input": x.numpy()}
    )
    torch.testing.assert_close([*map(torch.from_numpy, found)], [*model(x)], rtol=1e-4, atol=1e-4)


class Squeezing(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.norm, self.out = nn.Conv2d(3, 8, 3), nn.BatchNorm1d(8), nn.Linear(8, 3)

    def forward(self, x):
        return self.out(self.norm(self.conv(x).mean((2, 3), keepdim=True).squeeze())).log_softmax(dim=1)


@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
def test_a_model_that_squeezes_is_pruned_and_its_file_keeps_a_batch_of_one(suffix, tmp_path):
    x, path = torch.randn(9, 3, 8, 8), tmp_path / f"model{suffix}"
    model = prunetune.prune(Squeezing().eval(), "spline", 0.5, x, size="macs")
    write_checked(model, x[:6], path, suffix)
    torch.testing.assert_close(run_file(path, x[:1]), model(x)[:1], rtol=1e-4, atol=1e-4)
    assert model.conv.out_channels == 4
