"""`hold_masks` keeps the masked zeros, and only those, whatever the user does to train."""

import copy
import gc
import pickle
import weakref

import pytest
import torch
from torch import nn, optim

import prunetune
from tests.support import own_models
from tests.trainables.checkpoint.own_code.nets import X, Y, mlp, pruned, round_trip
from trainables.runtime.batches import tensors_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def _masked():
    return pruned(mlp, "magnitude", 0.4, scope="layer")


@pytest.fixture
def masked(_masked):
    return copy.deepcopy(_masked)


def zeros_of(model):
    return {name: (each == 0).cpu() for name, each in model.state_dict().items() if each.is_floating_point()}


def train(model, optimizer=None, steps=3):
    optimizer = optimizer or optim.AdamW(model.parameters(), 0.01)

    def loss():
        optimizer.zero_grad()
        (logits,) = tensors_in(model(X.to(next(model.parameters()).dtype)))
        (value := nn.functional.cross_entropy(logits, Y)).backward()
        return value

    for _ in range(steps):
        optimizer.step(loss)
    return model


def assert_holds(model, optimizer=None):
    zeros, before = zeros_of(model), copy.deepcopy(model.state_dict())
    torch.testing.assert_close(zeros_of(train(model, optimizer)), zeros)
    assert any(each.any() for each in zeros.values())
    assert any(not torch.equal(each, before[name]) for name, each in model.state_dict().items())


def count_zeros(model):
    return sum(int(each.sum()) for each in zeros_of(model).values())


OPTIMIZERS = {
    "SGD": lambda all: optim.SGD(all, 0.1, momentum=0.9, weight_decay=0.01),
    "fused Adam": lambda all: optim.Adam(all, 0.01, fused=True),
    "foreach AdamW": lambda all: optim.AdamW(all, 0.01, foreach=True),
    "Muon": lambda all: optim.Muon([each for each in all if each.dim() == 2], 0.01),
    "LBFGS": lambda all: optim.LBFGS(all, 0.1, max_iter=3),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_zeros_stay_under_an_optimiser_with_earlier_state(name, masked):
    optimizer, weights = OPTIMIZERS[name]([*masked.parameters()]), copy.deepcopy(masked.state_dict())
    assert count_zeros(train(masked, optimizer)) < sum(int((each == 0).sum()) for each in weights.values())
    masked.load_state_dict(weights)
    assert prunetune.hold_masks(masked) is masked
    assert_holds(masked, optimizer)


def test_training_is_that_of_pytorchs_own_masks_also_with_clipping(masked):
    from torch.nn.utils import prune

    theirs = copy.deepcopy(masked)
    for layer in (each for each in theirs if isinstance(each, nn.Linear)):
        for name in ("weight", "bias"):
            prune.custom_from_mask(layer, name, getattr(layer, name) != 0)
    for model in (prunetune.hold_masks(masked), theirs):
        for _ in range(3):
            model.zero_grad()
            nn.functional.cross_entropy(model(X), Y).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 0.01)
            for each in model.parameters():
                each.data -= 10 * each.grad
    torch.testing.assert_close(masked(X), theirs(X))


def with_new_parameters(model):
    model.load_state_dict(copy.deepcopy(model.state_dict()), assign=True)
    return model


@pytest.mark.parametrize(
    "change",
    [
        copy.deepcopy,
        lambda model: pickle.loads(pickle.dumps(model)),
        lambda model: model.double(),
        lambda model: copy.deepcopy(model.to(torch.bfloat16)).float(),
        lambda model: copy.deepcopy(model.requires_grad_(False)).requires_grad_(),
        with_new_parameters,
        prunetune.hold_masks,
    ],
)
def test_the_masks_go_along(change, masked):
    assert_holds(model := change(prunetune.hold_masks(masked)))
    assert not model[1].weight.grad[model[1].weight == 0].any()


def test_the_masks_follow_to_another_device_and_back(masked):
    weights = copy.deepcopy(prunetune.hold_masks(masked).state_dict())
    masked.to("meta").to_empty(device="cpu").load_state_dict(weights)
    assert_holds(masked)


def test_a_copy_stands_alone_and_a_release_is_whole(masked):
    plain, count = pickle.dumps(masked), count_zeros(masked)
    twin = copy.deepcopy(prunetune.hold_masks(prunetune.hold_masks(held := copy.deepcopy(masked))))
    assert prunetune.release_masks(held) is held and b"trainables" not in pickle.dumps(held) + plain
    assert count_zeros(train(held)) < count / 2
    assert_holds(twin)
    gc.disable()
    is_freed = weakref.ref(copy.deepcopy(twin)[1].weight)() is None
    gc.enable()
    assert is_freed


def test_the_state_dict_loads_both_ways_and_dense_weights_are_masked(masked):
    zeros = zeros_of(prunetune.hold_masks(masked))
    (dense := mlp()).load_state_dict(masked.state_dict())
    torch.testing.assert_close(zeros_of(dense), zeros)
    masked.load_state_dict(mlp().state_dict())
    torch.testing.assert_close(zeros_of(masked), zeros)


def test_another_models_step_does_not_disturb_a_graph(masked):
    loss = prunetune.hold_masks(masked)(X).sum()
    train(mlp(), steps=1)
    loss.backward()


class Starting(nn.Sequential):
    """Several of its parameters start at zero, wholly or in part."""

    def __init__(self):
        super().__init__(*mlp())
        self.scale = nn.Parameter(torch.zeros(10))
        self.adapter, self.lower = nn.Linear(10, 10), nn.Linear(10, 10)
        for each in (self.adapter.weight, self.adapter.bias, self.lower.bias):
            nn.init.zeros_(each)
        self.lower.weight.data.tril_()

    def forward(self, x):
        for layer in [*self][:8]:
            x = layer(x)
        return self.lower(x) + self.adapter(x) + self.scale * x


def test_what_only_starts_at_zero_trains(tmp_path):
    small = round_trip(pruned(Starting, "magnitude", ignore=["adapter", "lower"]), Starting(), tmp_path)
    small[7] = nn.Linear(24, 10)
    nn.init.zeros_(small[7].bias)
    before, after = zeros_of(small), zeros_of(train(prunetune.hold_masks(nn.Sequential(small)))[0])
    for name, zeros in after.items():
        assert torch.equal(zeros, before[name] & (name[0] in "135")), name


def test_the_users_own_zeros_are_held_by_their_look():
    model = Starting()
    model[1].weight.data[:, ::2] = 0
    nn.init.zeros_(model[1].bias)
    nn.init.eye_(model.lower.weight)
    after = zeros_of(train(prunetune.hold_masks(model)))
    assert [name for name in after if after[name].any()] == ["1.weight"] and after["1.weight"][:, ::2].all()


@pytest.mark.parametrize(("name", "weight"), [("Recurrent", "gru.weight_hh_l1"), ("Transformer", "in_proj")])
def test_recurrent_and_attention_layers(name, weight):
    small = pruned(getattr(own_models, name), "magnitude", 0.5, scope="layer")
    zeros, after = zeros_of(small), zeros_of(train(prunetune.hold_masks(small)))
    held = [key for key in zeros if "weight" in key and zeros[key].any()]
    assert any(weight in key for key in held) and all(torch.equal(after[key], zeros[key]) for key in held)


def test_a_cut_model_is_left_alone_and_lost_zeros_are_told(masked):
    assert b"trainables" not in pickle.dumps(prunetune.hold_masks(pruned(mlp)))
    for each in masked.parameters():
        each.data += 1
    with pytest.warns(UserWarning, match="zeros are gone from 1.weight"):
        prunetune.hold_masks(masked)


def test_a_held_model_is_saved_pruned_and_scripted(masked, tmp_path):
    train(prunetune.hold_masks(masked))
    assert_holds(prunetune.hold_masks(round_trip(masked, mlp(), tmp_path)))
    assert torch.equal(torch.jit.script(masked)(X), masked(X))
    free = prunetune.release_masks(copy.deepcopy(masked))
    for method, keep in (("l1", 0.7), ("magnitude", 0.2)):
        found, wanted = (pruned(lambda each=each: each, method, keep, finetune=1) for each in (masked, free))
        torch.testing.assert_close(found.state_dict(), wanted.state_dict())
    assert_holds(prunetune.hold_masks(found))
    assert_holds(prunetune.hold_masks(pruned(lambda: masked, "l1", 0.7)))
    assert_holds(masked)


@pytest.mark.exhaustive
def test_a_held_model_is_exported_and_compiled():
    held = prunetune.hold_masks(pruned(mlp, "magnitude"))
    for strict in (False, True):
        assert torch.equal(torch.export.export(held, (X,), strict=strict).module()(X), held(X))
    assert_holds(torch.compile(held, backend="aot_eager", fullgraph=True))
