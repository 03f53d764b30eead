"""A .pt2 file follows `.to(device)`. Without a GPU, the meta device shows that no tensor stays behind."""

import pytest
import torch
from torch import nn

from search_spaces.records.facts import HeldInputs, StudyFacts
from tests.support import tiny_transformers
from trainables.models.adapting.adoption import InTargetUnits, adopt
from trainables.runtime.batches import are_close, forward, moved_to

# `python -m tests.gpu` collects this module, perhaps without the libraries that an export needs.
write_checked = pytest.importorskip("trainables.export.writing").write_checked
raw_inputs = pytest.importorskip("trainables.export.raw.choice").raw_inputs

DEVICES = [
    "meta",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")),
]
SCALED = {"mean": 3.0, "std": 2.0}


class MakesTensors(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.plain = nn.Linear(4, 4), torch.rand(4)

    def forward(self, x):
        changed = x.to(x.device, torch.float32, copy=True).mul_(2)
        made = (
            torch.arange(4, device=x.device)
            + torch.ones_like(x, device=x.device)
            + x.new_tensor([1, 2, 3, 4])
        )
        return (self.layer(changed) + x * self.plain.to(x.device) + made).to(x.device, torch.float64)


def regression():
    (model := nn.Linear(4, 2)).register_forward_hook(InTargetUnits([1, 2], [3, 4]))
    return model


def case(name):
    """The model, its inputs and the facts of its data."""
    rows, pixels = torch.randn(6, 4), torch.randint(255, (6, 3, 8, 8)).float()
    table = {"columns": ["a", "c=x", "c=y", "b"], "one_hot": {"c": ["x", "y"]}, "fill": {"a": 1.0, "c": "x"}}
    if name == "photos":
        facts = StudyFacts(normalization=SCALED, reading={"image": "the central square"})
        return nn.Sequential(nn.Conv2d(3, 2, 8), nn.Flatten()), (pixels - 3) / 2, facts
    if name == "table":
        rows[:, 1:3] = (torch.eye(2).repeat(3, 1) - 3) / 2
        return regression(), rows, StudyFacts(normalization=SCALED, reading=table)
    if name == "texts":
        inputs = tiny_transformers.encoded(tiny_transformers.reviews(6)[0])
        return (
            adopt(tiny_transformers.hugging_face("bert"), "model"),
            inputs,
            StudyFacts(reading={"text": ["t"]}),
        )
    return MakesTensors(), rows, StudyFacts(normalization=SCALED, held=HeldInputs.of([rows.double().numpy()]))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("name", ["arrays", "photos", "table", "texts"])
def test_a_raw_file_runs_on_another_device(name, device, tmp_path):
    model, inputs, facts = case(name)
    steps = raw_inputs(facts, inputs, "input")
    write_checked(
        model.eval(), inputs, tmp_path / "model.pt2", ".pt2", free_length=name == "texts", raw=steps
    )
    module = torch.export.load(tmp_path / "model.pt2").module().to(device)
    found = forward(module, moved_to(steps.held(inputs) if steps else inputs, device))
    assert found.device.type == device and found.shape == (wanted := forward(model, inputs)).shape
    assert device == "meta" or are_close(found.cpu(), wanted, 5e-3)  # cuDNN rounds to TF32.
