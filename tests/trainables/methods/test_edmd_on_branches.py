"""EDMD on the branches of a residual network."""

import pytest
import timm
import torch
from torch import nn
from torchvision.models.resnet import BasicBlock, Bottleneck

import prunetune
from tests.support.helpers import files_beside, load_model, make_task, run_trial
from tests.support.recovery_models import drawn, head
from trainables.export.writing import write_checked
from trainables.methods.edmd.block import PatchBlock
from trainables.methods.registry import make_method
from trainables.training.dense import DenseRun

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def task():
    model = {"name": "cnn", "channels": [4, 8], "blocks": 2, "head": []}
    return make_task(model=model, size="macs", calibration=2048)


def replaced(model):
    return [name for name, layer in model.named_modules() if isinstance(layer, PatchBlock)]


@torch.no_grad()
def test_the_block_is_the_least_squares_fit_from_each_patch_to_the_branchs_output(task):
    dense, (inputs, labels) = (
        DenseRun(0).model(task),
        task.data.train.take(torch.arange(len(task.data.train)).numpy()),
    )
    maps = dense.stage2[0](dense[:2](inputs))[dense(inputs).argmax(dim=1) == labels]
    patches = nn.functional.pad(
        nn.functional.unfold(maps, 3, padding=1).mT.flatten(0, 1), (1, 0), value=1
    ).double()
    outputs = dense.stage2[1].branch(maps).permute(0, 2, 3, 1).flatten(0, 2).double()
    wanted = patches @ torch.linalg.lstsq(patches, outputs, driver="gelsd").solution
    settings = {"span": "stage2.1.branch.0:stage2.1.branch.4", "dictionary_size": 9 * 8 + 1}
    found = make_method("edmd", settings, task, 0, None).prune().model.stage2[1].branch(maps)
    assert (found.permute(0, 2, 3, 1).flatten(0, 2) - wanted).norm() < 2e-3 * wanted.norm()


@pytest.mark.parametrize(
    ("budget", "values", "blocks"),
    [(0.9, {}, 1), (0.7, {"rank": 2}, 2), (0.5, {"rank": 2, "refit": True}, 3)],
)
def test_it_replaces_as_many_branches_as_the_budget_needs(task, budget, values, blocks, tmp_path):
    outcome = run_trial(task, "edmd", values, budget, tmp_path / "model")
    assert outcome.status == "complete" and budget - 0.05 < outcome.figures["size"] <= budget, outcome.message
    model = load_model(tmp_path / "model")
    # The first block of stage2 halves its map, so it stays.
    assert replaced(model) == [f"{name}.branch.4" for name in ("stage1.0", "stage1.1", "stage2.1")[-blocks:]]
    assert task.objective.evaluate(model, task.data.test)["score"] == outcome.figures["test_score"] > 0.6
    assert files_beside(tmp_path / "model").read_diagnostics()["prediction_error"] > 0


BLOCKS = {
    "one ReLU for all": lambda: BasicBlock(8, 8),
    "bottleneck": lambda: Bottleneck(8, 2),
    "timm": lambda: timm.models.resnet.BasicBlock(8, 8),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_the_libraries_blocks_are_replaced_reloaded_and_exported(name, tmp_path):
    def build():
        torch.manual_seed(0)
        return nn.Sequential(nn.Conv2d(2, 8, 1), BLOCKS[name](), head(8)).eval()

    x = drawn(64, 2, 6, 5)
    small = prunetune.prune(build(), "edmd", 0.8, x, size="macs")
    assert len(replaced(small)) == 1
    prunetune.save_pruned(small, tmp_path / "small.safetensors")
    assert torch.equal(prunetune.load_pruned(build(), tmp_path / "small.safetensors")(x), small(x))
    if name == "timm":
        write_checked(small, x[:4], tmp_path / "model", ".onnx")


def test_an_ignored_branch_stays_and_a_wrong_span_is_told_the_right_ones(task):
    model = nn.Sequential(nn.Conv2d(2, 8, 1), BasicBlock(8, 8), BasicBlock(8, 8), head(8)).eval()
    small = prunetune.prune(model, "edmd", 0.9, drawn(64, 2, 6, 6), size="macs", ignore=["2"])
    assert replaced(small) == ["1.bn2"]
    with pytest.raises(prunetune.InputError, match=r"residual branches are 1\.conv1:2\.bn2"):
        prunetune.prune(model, "edmd", 0.9, drawn(64, 2, 6, 6), span="1.conv1:1.conv2")
