"""The result of `prune` is the user's model, only smaller, and says what was done to it."""

import copy
import dataclasses
import pickle

import pytest
import torch
from torch import nn

import prunetune
from tests.support.helpers import each_method_on
from tests.support.recovery_models import drawn, relative_error
from trainables.layers.copying import all_tensors
from trainables.layers.counting import count_params
from trainables.models.adapting.contract import Contract

pytestmark = pytest.mark.filterwarnings("ignore")

X = drawn(96, 6)
DATA = X, (X[:, 0] > 0).long() + (X[:, 1] > 0)


@dataclasses.dataclass
class Answer:
    logits: torch.Tensor
    more: dict


class Awkward(nn.Module):
    """Its `train` returns nothing, its `forward` is patched, and it returns its features too."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        widths = [(6, 32), (32, 32), (32, 8)]
        self.body = nn.Sequential(*(part for pair in widths for part in (nn.Linear(*pair), nn.Tanh())))
        self.body.insert(1, nn.BatchNorm1d(32))
        self.out, self.library, inner = nn.Linear(8, 3), torch, self.forward
        self.forward = lambda x: inner(x)

    def train(self, mode=True):
        super().train(mode)

    def forward(self, x):
        return Answer(self.out(features := self.body(x)), {"features": features, "name": "any"})


@pytest.mark.parametrize(("_", "method"), each_method_on(["awkward"]))
def test_every_method_keeps_the_contract_and_leaves_the_original_alone(_, method):
    model = Awkward()
    model.body[1].eval()
    before = copy.deepcopy(model.state_dict())
    small = prunetune.prune(model, method, 0.7, DATA, finetune={"epochs": 1, "distill": 0.5}, method_epochs=1)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert {each.data_ptr() for each in all_tensors(small)}.isdisjoint(
        each.data_ptr() for each in all_tensors(model)
    )
    assert small.training and (method == "edmd" or not small.body[1].training) and small.library is torch
    assert count_params(small, masked=True) <= 0.7 * count_params(model)
    for mode in (True, False):
        small.train(mode)
        answer = small(X)
        assert answer.more["features"].shape == (96, 8)
        assert torch.equal(answer.logits, small.out(answer.more["features"]))


@pytest.mark.parametrize("method", ["l1", "magnitude"])
def test_an_output_beside_the_scores_counts_in_the_allocation(method):
    """The two branches are alike, and the scores do not depend on the second."""

    class Branches(nn.Module):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.first, self.second = (
                nn.Sequential(nn.Linear(6, 64), nn.Tanh(), nn.Linear(64, 4)) for _ in "ab"
            )
            self.second[2].weight.data *= 1e-3
            self.second[2].bias.data.zero_()

        def forward(self, x):
            return 1e-3 * self.first(x), self.second(x)

    dense, unseen = Branches(), drawn(200, 6, seed=1)
    small = prunetune.prune(dense, method, 0.3, drawn(1000, 6))
    assert count_params(small.second, masked=True) > count_params(small.first, masked=True)
    assert relative_error(lambda x: small(x)[1], lambda x: dense(x)[1], unseen) < 0.1


class Merging(nn.Linear):
    """In eval mode its adapter is part of its weight."""

    def __init__(self, width):
        super().__init__(width, width)
        self.adapter, self.is_merged = nn.Parameter(drawn(2, width) / 4), False

    def train(self, mode=True):
        if mode == self.is_merged:
            self.weight.data += (1 - 2 * mode) * (self.adapter.T @ self.adapter).detach()
            self.is_merged = not mode
        return super().train(mode)

    def forward(self, x):
        return super().forward(x) + (0 if self.is_merged else x @ self.adapter.T @ self.adapter)


@pytest.mark.parametrize("method", ["magnitude", "koopman"])
@pytest.mark.parametrize("training", [False, True])
def test_a_mask_holds_in_the_weights_that_an_adapter_is_merged_into(method, training):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(6, 24), nn.ReLU(), Merging(24), nn.ReLU(), nn.Linear(24, 3)).train(
        training
    )
    before = model[2].weight.clone()
    small = prunetune.prune(model, method, 0.5, DATA, finetune=3, train={"batch_size": 16}, refit=False)
    assert prunetune.summarize(small).repairs["fine-tuning"] and torch.equal(model[2].weight, before)
    assert count_params(small, masked=True) <= 0.5 * count_params(model) and not small.training
    torch.testing.assert_close(small(X), small.train()(X))
    assert count_params(small.eval(), masked=True) <= 0.5 * count_params(model)


def test_a_model_that_draws_noise_in_eval_mode_is_cut():
    model = nn.Sequential(nn.Linear(6, 16), nn.ReLU(), nn.Linear(16, 3))
    model.register_forward_pre_hook(lambda _, inputs: inputs[0] + torch.randn_like(inputs[0]))
    assert prunetune.prune(model, "l1", 0.5, DATA)[0].out_features < 16


def test_a_single_layer_comes_back_as_that_layer():
    small = prunetune.prune(nn.Linear(6, 3).eval(), "magnitude", 0.5, DATA)
    assert type(small) is nn.Linear and not small.training and prunetune.summarize(small).params == (21, 10)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_forward_without_gradients_is_pruned_but_not_trained(mode):
    model = nn.Sequential(nn.Linear(6, 16), nn.ReLU(), nn.Linear(16, 3))
    model.forward = mode()(model.forward)
    assert prunetune.prune(model, "l1", 0.5, DATA)[0].out_features < 16
    with pytest.raises(prunetune.InputError, match="its outputs have no gradient"):
        prunetune.prune(model, "l1", 0.5, DATA, finetune=1)


def test_a_copy_that_would_run_the_original_is_stopped_before_it_does():
    class Leaning(nn.Sequential):
        def forward(self, x):
            return self[1](model[0](x))

    model = Leaning(nn.BatchNorm1d(6), nn.Linear(6, 3))
    with pytest.raises(prunetune.InputError, match=r"still uses the original's 0\..*through `self`"):
        prunetune.prune(model, "magnitude", 0.5, DATA)
    assert model[0].num_batches_tracked == 0


def test_a_copy_that_gives_other_outputs_is_refused():
    class Forgetful(nn.Linear):
        scale = 1

        def __getstate__(self):
            return {name: value for name, value in vars(self).items() if name != "scale"}

        def forward(self, x):
            return self.scale * super().forward(x)

    model = nn.Sequential(Forgetful(6, 3))
    model[0].scale = 2
    with pytest.raises(prunetune.InputError, match="a copy of it gives other outputs"):
        prunetune.prune(model, "magnitude", 0.5, DATA)


def test_the_data_and_the_task_may_call_the_original():
    model = nn.Sequential(nn.Linear(6, 16), nn.ReLU(), nn.Linear(16, 3))

    class Taught(prunetune.Objective):
        def loss(self, outputs, inputs):
            return (outputs - model(inputs).detach()).square().mean()

        def score(self, outputs, inputs):
            return -self.loss(outputs, inputs)

    batches = ((each, each + 0 * model(each).detach().sum()) for each in X.split(16))
    assert prunetune.prune(model, "l1", 0.5, batches, task=Taught())[0].out_features < 16


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda model: model.out.half(), "its out.weight is torch.float16, not torch.float32"),
        (lambda model: setattr(model, "out", nn.Linear(7, 3)), "it fails in eval mode (RuntimeError"),
        (lambda model: setattr(model, "out", nn.Linear(8, 2)), "returns float32[nx2], float32[nx8], not"),
        (lambda model: model.out.register_forward_hook(lambda m, _, y: y[:, m.training :]), "in train mode"),
    ],
)
def test_a_broken_contract_is_named(damage, words):
    contract = Contract.of(model := Awkward(), X[:4])
    assert contract.breach(model, X[:4]) is None
    damage(model)
    assert words in contract.breach(model, X[:4])


def test_a_method_that_breaks_the_contract_gives_no_model():
    class Narrowing(prunetune.MaskMethod):
        def score(self, model, layer):
            return layer.weight.abs()

        def update_weights(self, model, kept):
            model.out.half()

    with pytest.raises(prunetune.InputError, match=r"is broken: its out\.weight is torch\.float16"):
        prunetune.prune(Awkward(), Narrowing, 0.5, DATA)


def test_the_summary_agrees_with_the_model_and_outlasts_a_pickle():
    torch.manual_seed(0)
    dense = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 3))
    small = prunetune.prune(dense, "l1", 0.5, DATA, refit=False)
    summary, width = prunetune.summarize(pickle.loads(pickle.dumps(small))), small[0].out_features
    assert summary.widths == {"0": (32, width), "2": (3, 3)} and summary.macs == (9 * 32, 9 * width)
    assert summary.params == (323, 10 * width + 3) and summary.samples == len(X)
    before, after = dense(X).detach(), small(X).detach()
    assert summary.output_error == pytest.approx(float((after - before).norm() / before.norm()))
    assert summary.agreement == pytest.approx(float((after.argmax(1) == before.argmax(1)).float().mean()))
    right = [float((each.argmax(1) == DATA[1]).float().mean()) for each in (before, after)]
    assert summary.score == {"accuracy": pytest.approx(right)} and f"32 -> {width}" in str(summary)
    with pytest.raises(prunetune.InputError, match="no summary"):
        prunetune.summarize(dense)


@pytest.mark.parametrize(("terminal", "quiet"), [(True, False), (True, True), (False, False)])
def test_progress_shows_on_a_terminal_alone(terminal, quiet, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    prunetune.prune(nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 3)), "l1", 0.5, X, quiet=quiet)
    out, err = capsys.readouterr()
    assert not out and (("prune: " in err and "outputs moved" in err) if terminal and not quiet else not err)
