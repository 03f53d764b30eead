"""Every method takes a model in half, mixed or double precision, and hands each tensor back in its type."""

import copy
import functools

import pytest
import torch
from safetensors.torch import load_file
from torch import nn

import prunetune
from tests.support.helpers import FIVE, load_model, recovery_for, run_trial, task_from
from tests.support.recovery_models import drawn
from trainables.layers.kinds.base import AddedLayer
from trainables.layers.number_types import widened_for_now
from trainables.methods.registry import METHODS

pytestmark = pytest.mark.filterwarnings("ignore")

INPUTS = drawn(256, 1, 4, 4)
LABELS = (INPUTS.flatten(1) @ drawn(16, 3, seed=1)).argmax(dim=1)


@functools.cache
def trained():
    torch.manual_seed(0)
    head = [nn.Linear(96, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 3)]
    model = nn.Sequential(nn.Conv2d(1, 6, 3, padding=1), nn.BatchNorm2d(6), nn.ReLU(), nn.Flatten(), *head)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(30):
        nn.functional.cross_entropy(model(INPUTS), LABELS).backward()
        optimizer.step()
        optimizer.zero_grad()
    return model.eval()


def typed(dtype):
    """A float16 model keeps its BatchNorm in float32, as is usual."""
    model = copy.deepcopy(trained()).to(dtype)
    model[1].to(torch.float32 if dtype == torch.float16 else dtype)
    return model


def assert_same_types(small, dense):
    added = tuple(f"{name}." for name, layer in small.named_modules() if isinstance(layer, AddedLayer))
    kept = {name: each.dtype for name, each in small.state_dict().items() if not name.startswith(added)}
    types = {name: each.dtype for name, each in dense.state_dict().items()}
    # A factor's tensors have the type of the weight that it stands for.
    assert kept and kept == {
        name: types.get(name) or types[f"{name.rsplit('.', 2)[0]}.weight"] for name in kept
    }


@pytest.mark.parametrize(
    ("method", "dtype"),
    [(name, torch.float16) for name in METHODS]
    + [(name, dtype) for name in [*sorted(FIVE), "obs"] for dtype in (torch.bfloat16, torch.float64)],
    ids=str,
)
def test_each_tensor_keeps_its_type_and_the_result_is_as_good_as_in_float32(method, dtype):
    def accuracy_after(dense):
        settings = recovery_for(method) | {"method_epochs": 1, "train": {"lr": 0.01}, "finetune": 1}
        small = prunetune.prune(dense, method, 0.9, (INPUTS, LABELS), **settings)
        assert_same_types(small, dense)
        return float((small(INPUTS.to(dense[0].weight)).argmax(dim=1) == LABELS).float().mean())

    assert accuracy_after(typed(dtype)) >= accuracy_after(typed(dtype).float()) - 0.08


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64], ids=str)
def test_the_weights_that_a_mask_keeps_are_the_models_own_bit_for_bit(dtype):
    dense = typed(dtype)
    nn.init.normal_(dense[4].weight)  # In float64, these values have digits that float32 lacks.
    masked = prunetune.prune(dense, "magnitude", 0.5, (INPUTS, LABELS), refit=False)[4].weight
    assert torch.equal(masked, dense[4].weight * (masked != 0)) and masked.count_nonzero() > 100


def test_a_model_is_float32_only_while_it_runs_and_its_parameters_stay_the_same_objects():
    parameters = [*(model := typed(torch.float16)).parameters()]
    with pytest.raises(ZeroDivisionError), widened_for_now(model):
        assert {each.dtype for each in parameters} == {torch.float32}
        raise ZeroDivisionError
    torch.testing.assert_close(model.state_dict(), typed(torch.float16).state_dict(), rtol=0, atol=0)


class HalfInTheMiddle(nn.Module):
    def __init__(self):
        super().__init__()
        self.head, self.stem = trained()[4:], trained()[:4]
        self.head = copy.deepcopy(self.head).bfloat16()

    def forward(self, x):
        return self.head(self.stem(x).bfloat16()).float()


@pytest.mark.parametrize("method", ["obs", "hgnp", "edmd"])
def test_a_model_may_cast_to_half_precision_itself(method):
    small = prunetune.prune(dense := HalfInTheMiddle(), method, 0.8, (INPUTS, LABELS), finetune=1)
    assert_same_types(small, dense)
    assert (small(INPUTS).argmax(dim=1) == LABELS).float().mean() > 0.8


FACTORY = """
from torch import nn

def build():
    layers = nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 10)
    return nn.Sequential(nn.Flatten(), *layers).bfloat16()
"""


@pytest.mark.parametrize("method", sorted(FIVE))
def test_a_studys_model_is_stored_and_loaded_in_its_own_types(method, tmp_path):
    (tmp_path / "net.py").write_text(FACTORY)
    task = task_from(model={"factory": f"{tmp_path}/net.py:build"})
    outcome = run_trial(task, method, recovery_for(method), 0.9, tmp_path / "model")
    assert (outcome.status, "no diagnostics" in outcome.message) == ("complete", False)
    assert load_file(tmp_path / "model")["5.weight"].dtype == torch.bfloat16
    assert_same_types(small := load_model(tmp_path / "model"), task.initial_model(0))
    inputs, labels = next(task.data.test.batches())
    right = small(inputs.bfloat16()).argmax(dim=1) == labels
    assert float(right.float().mean()) == pytest.approx(outcome.figures["test_accuracy"], abs=0.03)
