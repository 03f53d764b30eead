"""What `save_pruned` writes, `load_pruned` brings back into a new instance."""

import copy
import io
import pickle
import random

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch import nn

import prunetune
from tests.support import own_models, own_tasks, tiny_transformers
from tests.support.helpers import exhaustive_unless
from tests.trainables.checkpoint.own_code.nets import Net, X, Y, assert_same, mlp, pruned, round_trip
from trainables.layers.counting import count_params

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "error:.*(not checked|cannot check):UserWarning"
)

METHODS = {
    "spline": {},
    "hgnp": {"method_epochs": 1},
    "spectral": {"method_epochs": 1},
    "koopman": {},
    "edmd": {"rank": 2},
}


@pytest.mark.parametrize("method", METHODS)
def test_a_model_of_each_method_comes_back_after_training(method, tmp_path):
    small = copy.deepcopy(pruned(mlp, method, 0.7, **METHODS[method]))
    nn.functional.cross_entropy(small(X), Y).backward()
    torch.optim.SGD(small.parameters(), 0.01).step()
    loaded = round_trip(small, mlp(), tmp_path)
    again = round_trip(loaded, mlp(), tmp_path)
    nn.functional.cross_entropy(again(X), Y).backward()
    assert all(each.grad is not None for each in again.parameters() if each.requires_grad)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dictionary", ["monomial", "tensor_train"])
def test_edmds_other_dictionaries(dictionary, tmp_path):
    ranks = {"max_tt_rank": 2} if dictionary == "tensor_train" else {}
    round_trip(pruned(mlp, "edmd", None, dictionary=dictionary, degree=1, **ranks), mlp(), tmp_path)


NETWORKS = ["Sharing", "computed", "Transformer", "separable", "Branching", "Volumes", "Recurrent"]


@pytest.mark.parametrize("name", [exhaustive_unless(at < 2, name) for at, name in enumerate(NETWORKS)])
@pytest.mark.parametrize("on_meta", [False, True])
def test_shared_computed_and_unusual_layers(name, on_meta, tmp_path):
    small, fresh = pruned(build := getattr(own_models, name), keep=0.8), build()
    loaded = round_trip(small, fresh.to("meta") if on_meta else fresh, tmp_path)
    assert count_params(loaded) == count_params(small) < count_params(build())
    assert name != "Sharing" or loaded.first.weight is loaded.second.weight


TRANSFORMERS = {
    "torch": tiny_transformers.Encoder,
    "bert": lambda: tiny_transformers.hugging_face("bert"),
    "distilbert": lambda: tiny_transformers.hugging_face("distilbert"),
    "vit": lambda: tiny_transformers.hugging_face("vit"),
    "timm": tiny_transformers.timm_vit,
    "torchvision": tiny_transformers.torchvision_vit,
}


@pytest.mark.parametrize("name", [exhaustive_unless(name == "torch", name) for name in TRANSFORMERS])
@pytest.mark.parametrize("method", ["l1", exhaustive_unless(False, "edmd")])
def test_cut_heads_and_replaced_feed_forward_blocks(name, method, tmp_path):
    torch.manual_seed(0)
    inputs = {"input_ids": torch.randint(1, 20, (64, 9)), "attention_mask": torch.ones(64, 9).long()}
    inputs = inputs if name in ("torch", "bert", "distilbert") else torch.randn(64, 3, 16, 16)
    settings = {"keep": 0.5, "scope": "layer"} if method == "l1" else {"keep": 0.9}
    small = pruned(TRANSFORMERS[name], method, data=inputs, **settings)
    loaded = round_trip(small, TRANSFORMERS[name](), tmp_path, inputs)
    counts = ("num_heads", "n_heads", "num_attention_heads")
    heads = [vars(layer)[each] for layer in loaded.modules() for each in counts if each in vars(layer)]
    assert (min(heads) < tiny_transformers.HEADS) == (method == "l1")


def test_a_single_layer_is_returned_as_one(tmp_path):
    small = pruned(lambda: nn.Linear(64, 10), "magnitude", data=(x := X.flatten(1), Y))
    prunetune.save_pruned(small, tmp_path / "small")
    loaded = prunetune.load_pruned(layer := nn.Linear(64, 10), tmp_path / "small")
    assert loaded is layer and torch.equal(loaded(x), small(x))
    assert (loaded.weight == 0).any()


def test_a_lazy_layer_needs_no_call_first(tmp_path):
    inputs = torch.randn(32, 1, 5, 5), torch.arange(32) % 2
    small = pruned(lambda: own_tasks.Fusion(lazy=True), data=(inputs, Y[:32] % 4))
    round_trip(small, own_tasks.Fusion(lazy=True), tmp_path, inputs)


@pytest.fixture(scope="module")
def _small():
    return pruned()


@pytest.fixture
def small(_small):
    return copy.deepcopy(_small)


@pytest.mark.parametrize("wrap", [nn.DataParallel, exhaustive_unless(False, torch.compile)])
def test_wrappers_are_looked_through(wrap, small, tmp_path):
    prunetune.save_pruned(wrap(small), tmp_path / "small")
    assert_same(prunetune.load_pruned(Net(), tmp_path / "small"), small)
    wrapped = wrap(inner := Net())
    assert prunetune.load_pruned(wrapped, tmp_path / "small") is wrapped
    assert_same(inner, small)
    small.fc = wrap(small.fc)
    prunetune.save_pruned(small, tmp_path / "small")
    assert_same(prunetune.load_pruned(Net(), tmp_path / "small"), inner)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_number_types_and_frozen_flags_are_those_of_the_file(dtype, small, tmp_path):
    small.to(dtype).fc.requires_grad_(False)
    small.norm.to(torch.promote_types(dtype, torch.float32))
    round_trip(small, Net().half().requires_grad_(False), tmp_path, X[:5].to(dtype))


def test_it_works_inside_inference_mode(small, tmp_path):
    with torch.inference_mode():
        loaded = round_trip(small, Net(), tmp_path)
    loaded(X).sum().backward()
    assert loaded.conv.weight.grad.any()


def test_an_optimiser_from_before_the_loading_still_trains_the_model(small, tmp_path):
    optimizer = torch.optim.SGD((fresh := Net()).parameters(), 0.1)
    fresh(X).sum().backward()
    round_trip(small, fresh, tmp_path)(X).sum().backward()
    optimizer.step()
    assert not torch.equal(fresh.out.bias, small.out.bias)


def test_a_model_that_was_pruned_twice_fits_the_first_dense_one(small, tmp_path):
    round_trip(pruned(lambda: small, keep=0.7), Net(), tmp_path)


def test_the_users_later_changes_come_back(small, tmp_path):
    width = small.out.in_features
    small.out = nn.Sequential(
        nn.Conv1d(1, 1, 3, padding="same", padding_mode="circular"), nn.Linear(width, 3)
    )
    small.out.insert(0, nn.Unflatten(1, (1, width)))
    small.gain, small.norm.eps, small._prunetune_note = 0.5, 0.1, "kept"
    loaded = round_trip(small, Net(), tmp_path)
    assert loaded._prunetune_note == "kept" and prunetune.summarize(loaded) == prunetune.summarize(small)


def test_what_only_training_reads_stays_the_instances_own(tmp_path):
    def build(p):
        (model := mlp().append(nn.Dropout(p))).checkpointing = False
        return model

    (small := pruned(lambda: build(0.1))).checkpointing = True
    prunetune.save_pruned(small, tmp_path / "small")
    loaded = prunetune.load_pruned(build(0.3), tmp_path / "small")
    assert loaded[-1].p == 0.3 and not loaded.checkpointing


def test_a_parameter_for_each_channel_only_changes_its_shape(tmp_path):
    class Scaled(nn.Sequential):
        def __init__(self, width):
            super().__init__(nn.Linear(8, width), nn.Linear(width, 2))
            self.scale, self.shape = nn.Parameter(torch.rand(width)), (width, 1)

        def forward(self, x):
            return self[1](self[0](x) * self.scale.view(self.shape).T)

    prunetune.save_pruned(narrow := Scaled(3), tmp_path / "small", example=X[0, 0])
    assert_same(prunetune.load_pruned(Scaled(9), tmp_path / "small"), narrow, X[0, 0])


class Keeping(Net):
    """It needs random values from outside its state dict, and keeps what it has seen."""

    def __init__(self):
        super().__init__()
        self.shift, self.order = torch.randn(8), np.random.permutation(8)
        self.register_buffer("noise", torch.randn(8), persistent=False)
        self.register_buffer("seen", torch.zeros(8), persistent=False)
        self.last, self.rows, self.token, self.pin, self.epoch = None, [], "made-up-4711", 47114711, 0

    def forward(self, x):
        self.last, self.seen, self.rows = x, x[0, 0, 0].clone(), x[0, 0, 0].tolist()
        return super().forward(x[..., self.order] + self.shift * self.noise)

    def get_extra_state(self):
        return {"epoch": self.epoch}

    def set_extra_state(self, state):
        self.epoch = state["epoch"]


def test_the_file_has_what_the_outputs_need_and_no_sample_or_secret(tmp_path):
    (small := pruned(Keeping))(sample := torch.full((2, 1, 8, 8), 0.731337))
    small.example_input_array, small.epoch = sample, 7
    assert round_trip(small, Keeping(), tmp_path).epoch == 7
    content = (tmp_path / "small.safetensors").read_bytes()
    assert not [
        each
        for each in (sample.numpy().tobytes()[:8], b"0.731337", b"made-up", b"47114711")
        if each in content
    ]
    assert load_file(tmp_path / "small.safetensors").keys() - small.state_dict().keys() == {"shift", "noise"}


class Adapted(nn.Linear):
    """Its eval mode merges an adapter into the weight, and its `train` returns nothing."""

    def __init__(self):
        super().__init__(8, 8)
        self.delta, self.merged = nn.Parameter(torch.randn(8, 8)), False

    def train(self, mode=True):
        if mode == self.merged:
            self.weight.data += self.delta.data * (-1 if mode else 1)
            self.merged = not mode
        super().train(mode)

    def forward(self, x):
        return super().forward(x) + (0 if self.merged else x @ self.delta.T)


@pytest.mark.parametrize("saved_in_training", [False, True])
@pytest.mark.parametrize("loaded_in_training", [False, True])
def test_a_merged_adapter_in_either_mode(saved_in_training, loaded_in_training, tmp_path):
    (model := Adapted()).train(saved_in_training)
    (fresh := Adapted()).train(loaded_in_training)
    before, x = copy.deepcopy(model.state_dict()), X[0, 0]
    prunetune.save_pruned(model, tmp_path / "small", x)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert model.training == saved_in_training != model.merged
    loaded = prunetune.load_pruned(fresh, tmp_path / "small")
    for mode in (False, True):
        loaded.train(mode)
        torch.testing.assert_close(loaded(x), model(x))


def test_a_model_whose_calls_change_it_is_saved_as_it_stood(tmp_path):
    class Counting(nn.Sequential):
        def __init__(self):
            super().__init__(nn.Linear(8, 8))
            self.register_buffer("calls", torch.zeros(()))

        def forward(self, x):
            return self[0](x) + self.calls.add_(1), {"none": None, "loss": x.sum(), "boxes": x[:0]}

    prunetune.save_pruned(model := Counting(), tmp_path / "small", X[0, 0])
    assert prunetune.load_pruned(Counting(), tmp_path / "small").calls == model.calls == 0
    (tmp_path / "any").touch()
    assert (tmp_path / "small").stat().st_mode == (tmp_path / "any").stat().st_mode


def test_a_patched_forward_and_a_hook_work_on_the_loaded_weights(tmp_path):
    def build():
        model = Net()
        model.fc.forward = lambda x, own=model.fc.forward: 2 * own(x)
        model.out.register_forward_hook(lambda _, __, output: output + model.out.bias)
        return model

    round_trip(pruned(build), build(), tmp_path)


def test_neither_function_moves_a_generator(tmp_path):
    def states():
        return pickle.dumps([torch.get_rng_state().tolist(), np.random.get_state(), random.getstate()])

    small, fresh = pruned(mlp, "edmd", 0.7, rank=2), mlp()
    before = states()
    round_trip(small, fresh, tmp_path)
    assert states() == before


def test_the_record_is_inert(tmp_path):
    torch.save(small := pruned(mlp), pickled := io.BytesIO())
    assert b"trainables" not in pickled.getvalue() and small.state_dict().keys() == mlp().state_dict().keys()
    assert torch.equal(torch.jit.script(small)(X), small(X))
    round_trip(torch.load(io.BytesIO(pickled.getvalue()), weights_only=False), mlp(), tmp_path)


def test_a_model_without_a_record_is_checked_only_with_an_example(tmp_path):
    del (small := pruned(mlp, "edmd", 0.7, rank=2))._prunetune_record
    with pytest.warns(UserWarning, match="Pass a batch as `example`"):
        prunetune.save_pruned(small, tmp_path / "small")
    with pytest.warns(UserWarning, match="were not checked"):
        assert_same(prunetune.load_pruned(mlp(), tmp_path / "small"), small)
    prunetune.save_pruned(small, tmp_path / "small", example=torch.zeros(1, 64))
    round_trip(prunetune.load_pruned(mlp(), tmp_path / "small"), mlp(), tmp_path)
