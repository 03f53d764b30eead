"""A cut model keeps all its outputs, and runs in every way that the dense one did."""

import copy
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import prunetune
from trainables.layers.counting import count_params
from trainables.surgery.cutting import cut
from trainables.surgery.discovery.search import discover

X = torch.randn(32, 6, generator=torch.Generator().manual_seed(0))
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def pruned(model, method="l1", **settings):
    model.eval()
    small = prunetune.prune(model, method, 0.8, (X, torch.arange(32) % 3), **{"refit": False} | settings)
    assert count_params(small) <= 0.8 * count_params(model)
    return small


def cut_layers(model):
    return [name for group in discover(model, X).groups for name in group.producers]


class Trunk(nn.Module):
    """Two hidden layers of one width, both in plain sight of `forward`."""

    def __init__(self, finish=None, **parts):
        super().__init__()
        self.first, self.second, self.out = nn.Linear(6, 24), nn.Linear(24, 24), nn.Linear(24, 3)
        self.finish = finish
        for name, part in parts.items():
            setattr(self, name, part)

    def features(self, x):
        return self.second(self.first(x).relu()).relu()

    def forward(self, x):
        return self.finish(self.out(features := self.features(x)), features, self)


@dataclass
class Result:
    logits: torch.Tensor
    features: torch.Tensor
    label: str = "result"


PACKED = {
    "nested tuples": (lambda y, f, _: (y, (None, [f], 3)), lambda out: out[1][1][0]),
    "dict": (lambda y, f, _: {"logits": y, "features": f, "name": "net"}, lambda out: out["features"]),
    "dataclass": (lambda y, f, _: Result(y, f), lambda out: out.features),
    "object": (lambda y, f, _: SimpleNamespace(logits=y, more={"f": f}), lambda out: out.more["f"]),
    "in training": (lambda y, f, m: (y, f) if m.training else y, lambda out: out[1]),
}


@pytest.mark.parametrize("name", PACKED)
def test_no_output_loses_a_column(name):
    pack, unpack = PACKED[name]
    small = pruned(Trunk(pack))
    small.train()
    assert unpack(small(X)).shape == (32, 24)


def test_features_that_a_keyword_asks_for_keep_their_columns():
    class Net(Trunk):
        def forward(self, x, return_features=False):
            return self.features(x) if return_features else self.out(self.features(x))

    assert cut_layers(Net()) == ["first"]


class ByKeyword(Trunk):
    def forward(self, x, other=False):
        return (self.head if other else self.out)(self.features(x))


class ByMethod(Trunk):
    def encode(self, rows):
        return self.head(self.features(rows))


class BySwitch(Trunk):
    def forward(self, x):
        return (self.head if self.embeds else self.out)(self.features(x))


class InTraining(Trunk):
    def forward(self, x):
        features = F.dropout(self.features(x), 0.3, self.training)
        return (self.out(features), self.head(features)) if self.training else self.out(features)


def _switched(model):
    model.embeds = True
    return model(X)


def _trained(model):
    model.train()
    return model(X)[1]


OTHER_CALLS = {
    ByKeyword: lambda model: model(X, other=True),
    ByMethod: lambda model: model.encode(X),
    BySwitch: _switched,
    InTraining: _trained,
}


@pytest.mark.parametrize("kind", OTHER_CALLS)
def test_a_head_that_another_call_reaches_is_cut_along(kind):
    model = kind(lambda y, *_: y, head=nn.Sequential(nn.LayerNorm(24), nn.Linear(24, 5)), embeds=False)
    with pytest.warns(UserWarning, match=r"does not reach head\.1"):
        small = pruned(model, "obs", refit=True, scope="layer")
    assert small.second.out_features < 24 and not small.embeds
    assert OTHER_CALLS[kind](small).shape == (32, 5)


def test_code_that_only_mentions_a_head_or_asks_for_side_effects_is_never_run():
    done = []

    class Net(Trunk):
        def forward(self, x, plot=False):
            done.extend(["plot"] * plot)
            return self.out(self.features(x))

        def store(self, path):
            done.append(self.head)

    assert cut_layers(Net(head=nn.Linear(5, 2))) == ["first", "second"] and done == []


@pytest.mark.exhaustive
def test_the_hidden_states_of_a_hugging_face_model_keep_their_widths():
    from transformers import ResNetConfig, ResNetForImageClassification

    sizes = {"embedding_size": 8, "hidden_sizes": [16, 32], "depths": [1, 1], "layer_type": "basic"}
    model = ResNetForImageClassification(ResNetConfig(**sizes, output_hidden_states=True)).eval()
    small = prunetune.prune(model, "l1", 0.7, x := torch.randn(8, 3, 16, 16), refit=False)
    assert [each.shape[1] for each in small(x).hidden_states] == [8, 16, 32]


class Branching(nn.Module):
    """`rare` runs only for inputs that the data never holds."""

    def __init__(self, rare, use=lambda rare, a, b: rare(b)):
        super().__init__()
        self.a = nn.Sequential(nn.Linear(6, 24), nn.ReLU(), nn.Linear(24, 10))
        self.b = nn.Sequential(nn.Linear(10, 24), nn.ReLU(), nn.Linear(24, 24))
        self.out, self.rare, self.use = nn.Linear(24, 3), rare, use

    def forward(self, x):
        b = self.b(a := self.a(x))
        return self.use(self.rare, a, b) if x.max() > 50 else self.out(b)


RARE = {
    "head": (lambda: Branching(nn.Sequential(nn.Linear(24, 10), nn.Linear(10, 4))), ["a.2"]),
    "norm": (lambda: Branching(nn.BatchNorm1d(24)), ["a.2"]),
    "matrix": (lambda: Branching(nn.Parameter(torch.ones(24, 4)), lambda w, a, b: b @ w), ["a.2"]),
    "joined": (lambda: Branching(nn.Linear(34, 4), lambda f, a, b: f(torch.cat([a, b], 1))), []),
    "shortcut": (lambda: Branching(nn.Linear(10, 24), lambda f, a, b: f(a) + b), []),
}


@pytest.mark.parametrize("name", RARE)
def test_a_layer_that_nothing_reaches_keeps_just_the_units_that_it_may_meet(name):
    build, also_cut = RARE[name]
    assert sorted(cut_layers(model := build())) == sorted(["a.0", "b.0", *also_cut])
    with pytest.warns(UserWarning, match="the uncalled rare"):
        assert pruned(model)(100 * X).shape == model(100 * X).shape


def test_a_model_that_cannot_train_without_targets_is_still_cut():
    assert cut_layers(Trunk(lambda y, _, m: 1 / 0 if m.training else y)) == ["first", "second"]


@pytest.mark.parametrize(
    "noise", [torch.randn_like, lambda f: torch.randint(9, [1]), lambda f: F.dropout1d(f.T, 0.5).T]
)
def test_noise_in_training_keeps_no_unit_whole(noise):
    class Noisy(Trunk):
        def forward(self, x):
            features = self.features(x)
            return self.out(features + noise(features) if self.training else features)

    assert cut_layers(Noisy()) == ["first", "second"]


class LowRank(nn.Linear):
    """An adapter that is merged in eval mode, and whose `train` returns nothing."""

    def __init__(self, width, rank, transposed=False):
        super().__init__(width, width)
        shapes = [(rank, width), (width, rank)][:: -1 if transposed else 1]
        self.down, self.up = (nn.Parameter(torch.randn(shape) / 5) for shape in shapes)
        self.transposed, self.is_merged = transposed, False

    def change(self):
        return (self.down @ self.up).T if self.transposed else self.up @ self.down

    def train(self, mode=True):
        super().train(mode)
        if self.is_merged == mode:
            self.weight.data.add_(self.change().detach(), alpha=-1 if mode else 1)
            self.is_merged = not mode

    def forward(self, x):
        return F.linear(x, self.weight if self.is_merged else self.weight + self.change(), self.bias)


def adapted(**settings):
    layers = nn.Linear(6, 12), nn.Tanh(), LowRank(12, **settings), nn.Tanh(), nn.Linear(12, 3)
    return nn.Sequential(*layers).eval()


@torch.no_grad()
def test_an_adapter_is_cut_with_its_layer_also_past_its_rank():
    model = adapted(rank=4)
    groups, dense = discover(model, X).groups, copy.deepcopy(model)
    for count in (8, 2):
        groups = cut(
            model, groups, torch.tensor([[group, unit] for group in (0, 1) for unit in range(count)])
        )
    assert torch.equal(model[2].down, dense[2].down[:, 10:]) and torch.equal(model[2].up, dense[2].up[10:])
    torch.testing.assert_close(model(X), model.train()(X))


def test_an_adapter_that_would_be_cut_on_the_wrong_axes_keeps_its_layer_whole():
    assert cut_layers(adapted(rank=4, transposed=True)) == []


def test_spectral_leaves_an_adapted_layer_without_eigenvalues():
    small = pruned(adapted(rank=4), "spectral", method_epochs=1)
    torch.testing.assert_close(small(X), small.train()(X))
