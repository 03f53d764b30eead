"""A stored model is the trial's model, or it is refused."""

import json

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torch import nn

from orchestrator.ledger.rows import Row, TrialSpec
from orchestrator.ledger.table import trials_table
from search_spaces.errors import InputError, WorkError
from tests.support.helpers import MLP, load_model, make_task, run_trial
from trainables.checkpoint.model_file import save_model
from trainables.checkpoint.recorded_outputs import generated, record_on_generated
from trainables.storage.locations import Location

METHOD = """
import prunetune, torch
from torch import nn

class Damped(nn.Linear):
    def __init__(self, like, gain):
        super().__init__(like.in_features, like.out_features)
        self.gain, self.bounds, self.offset = gain, (-0.5, 0.5), torch.rand(like.out_features)
        self.register_buffer("noise", torch.rand(like.out_features), persistent=False)
        self.after = nn.LeakyReLU(0.3)

    def forward(self, x):
        return self.after(self.gain * super().forward(x).clamp(*self.bounds) + self.offset - self.noise)

class Altering(prunetune.UnitMethod):
    def score(self, model, layer):
        return layer.weight.norm(dim=1)

    def prune(self):
        self.settings = self.settings.model_copy(update=dict(keep=0.5))
        pruned = super().prune()
        model = pruned.model
        {change}
        return pruned
"""
CHANGES = {
    "a subclass of Linear": "model.fc2 = Damped(model.fc2, 0.7)",
    "a bias where there was none": "model.fc2.bias = nn.Parameter(torch.ones(model.fc2.out_features))",
    "another activation": "model.act1 = nn.LeakyReLU(0.4)",
    "two factors": "model.out = nn.Sequential(nn.Linear(len(model.fc3.weight), 5), nn.Linear(5, 10))",
    "a layer less": "del model.act2",
    "a layer more": "model.add_module('last', nn.BatchNorm1d(10))",
    "an attribute": "model.flatten.start_dim = -3",
    "a model around it": "pruned.model = nn.Sequential(model, nn.Tanh())",
}


def trial_with(change, folder):
    (folder / "method.py").write_text(METHOD.format(change=change))
    method = f"{folder}/method.py:Altering"
    task = make_task(model=MLP | {"bias": False}, methods={"mine": {"method": method}})
    return task, run_trial(task, method, {}, 0.9, folder / "model")


@pytest.mark.parametrize("change", CHANGES)
def test_what_a_method_changes_comes_back(change, tmp_path):
    task, outcome = trial_with(CHANGES[change], tmp_path)
    assert outcome.status == "complete", outcome.message
    model = load_model(tmp_path / "model")
    assert task.objective.evaluate(model, task.data.test)["score"] == outcome.figures["test_score"]
    assert sum(parameter.numel() for parameter in model.parameters()) == outcome.figures["params"]
    if "subclass" in change:
        assert type(model.fc2).__name__ == "Damped" and model.fc2.bounds == (-0.5, 0.5)
    if "bias" in change:
        assert model.fc2.bias.requires_grad and model.fc1.bias is None


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("model.fc1.register_forward_hook(lambda _, __, out: -out)", "its outputs are off by"),
        ("class Local(nn.ReLU): pass\n        model.act1 = Local()", "defined inside a function"),
        ("pruned.figures['size'] = 1", "no other column has"),
        ("pruned.figures['mine'] = float('nan')", "Give a finite number"),
    ],
)
def test_what_cannot_be_kept_fails_the_trial_and_leaves_no_file(change, words, tmp_path):
    _, outcome = trial_with(change, tmp_path)
    assert outcome.status == "failed" and words in outcome.message
    assert not list(tmp_path.rglob("*.safetensors"))


def test_a_methods_own_figure_is_a_column(tmp_path):
    _, outcome = trial_with("pruned.figures['spread'] = torch.tensor(0.25)", tmp_path)
    table = trials_table([Row(0, TrialSpec("mine", "mine", "structured", 0.9, 0, "search"), outcome)])
    assert table["spread"].tolist() == [0.25]


RANDOM_FEATURES = """
import numpy, torch
from torch import nn

class Net(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(30, 20), nn.ReLU(), nn.Linear(20, 10))
        self.projection = torch.randn(64, 30) / 8
        self.order = numpy.random.permutation(64)

    def forward(self, x):
        self.last_input = x
        return super().forward(x.flatten(1)[:, self.order] @ self.projection)
"""


def test_a_random_tensor_outside_the_state_dict_is_that_of_the_trials_seed(tmp_path):
    (tmp_path / "net.py").write_text(RANDOM_FEATURES)
    task = make_task(model={"factory": f"{tmp_path}/net.py:Net"})
    assert run_trial(task, "l1", {}, 0.7, tmp_path / "model", seed=1).status == "complete"
    assert torch.equal(load_model(tmp_path / "model").projection, task.initial_model(1).projection)
    assert "last_input" not in load_file(tmp_path / "model")


def rewritten(path, change):
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["prunetune"])
    change(header, tensors := load_file(path))
    save_file(tensors, path.with_name("changed"), {"prunetune": json.dumps(header)})
    return path.with_name("changed")


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (lambda _, tensors: tensors["fc2.weight"].mul_(1.1), WorkError, "does not give the trial's outputs"),
        (
            lambda header, _: header["model"].update(activation="tanh"),
            WorkError,
            "does not give the trial's outputs",
        ),
        (lambda header, _: header["model"].update(batch_norm=True), InputError, "does not fit the model"),
        (lambda header, _: header.update(format=99), InputError, "Upgrade prunetune"),
        (
            lambda header, _: header["changed"].update(act1={"type": "replaced", "class": ["os", "getcwd"]}),
            InputError,
            "is no torch.nn.Module",
        ),
    ],
)
def test_every_load_checks_the_file(change, error, words, tmp_path):
    run_trial(make_task(), "l1", {}, 0.5, tmp_path / "model")
    with pytest.raises(error, match=words):
        load_model(rewritten(tmp_path / "model", change))


@pytest.mark.filterwarnings("error::UserWarning")
def test_without_the_probes_a_model_proves_itself_on_generated_inputs(tmp_path):
    task = make_task()
    save_model(task.initial_model(0), task, Location(tmp_path / "model"))
    assert isinstance(load_model(tmp_path / "model"), nn.Sequential)
    with pytest.raises(WorkError, match="does not give the trial's outputs"):
        load_model(rewritten(tmp_path / "model", lambda header, _: header["model"].update(activation="tanh")))


def test_indices_that_a_model_refuses_to_mix_are_generated_at_their_lowest():
    class Lookup(nn.Module):
        def forward(self, x):
            return torch.stack([torch.ones(3)[x[:, 0]], torch.arange(900.0)[x[:, 1]] + 1], dim=1)

    proof = record_on_generated(Lookup(), torch.tensor([[0, 871], [2, 5], [1, 33]]))
    assert generated(proof["inputs"]).tolist() == [[0, 0]] * 3 and "871" not in json.dumps(proof)


def test_tied_and_strided_weights_are_stored_and_the_loaded_model_owns_its_memory(tmp_path):
    task = make_task(model={"name": "mlp", "hidden": [24, 24, 24]})
    model = task.initial_model(1)
    model.fc3.weight = model.fc2.weight
    model.fc1.weight.data = model.fc1.weight.data.T.contiguous().T
    save_model(model, task, Location(path := tmp_path / "model"))
    loaded = load_model(path)
    with path.open("r+b") as file:
        file.write(bytes(path.stat().st_size))
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)


ANY_TYPE = """
from torch import nn

class Casting(nn.Linear):
    def forward(self, x):
        return super().forward(x.flatten(1).to(self.weight.dtype))

def net():
    return nn.Sequential(Casting(64, 20), nn.ReLU(), Casting(20, 10))
"""


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_each_tensor_comes_back_in_its_own_number_type(dtype, tmp_path):
    (tmp_path / "net.py").write_text(ANY_TYPE)
    task = make_task(model={"factory": f"{tmp_path}/net.py:net"})
    (model := task.initial_model(0))[0].to(dtype)
    save_model(model, task, Location(tmp_path / "model"))
    loaded = load_model(tmp_path / "model")
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
