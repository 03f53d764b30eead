"""A model with gradient checkpointing is pruned as the same model without it is."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint as recomputed
from torch.utils.checkpoint import checkpoint_sequential

import prunetune
from search_spaces.methods.registry import SETTINGS
from tests.support.helpers import exhaustive_unless, recovery_for
from tests.support.tiny_transformers import encoded, hugging_face, reviews, timm_vit
from trainables.export.writing import write_checked

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

X = torch.randn(200, 12, generator=torch.Generator().manual_seed(0))
DATA = X, X[:, :3].argmax(dim=1)
WAYS = {
    "plain": lambda body, x: body(x),
    "reentrant": lambda body, x: recomputed(body, x, use_reentrant=True),  # Its input needs no gradient.
    "not reentrant": lambda body, x: recomputed(body, x, use_reentrant=False),
    "in segments": lambda body, x: checkpoint_sequential(body, 3, x, use_reentrant=True),
}


class Net(nn.Module):
    def __init__(self, way):
        super().__init__()
        torch.manual_seed(0)
        first = nn.Linear(12, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(0.1)
        self.body = nn.Sequential(*first, nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU())
        self.out, self.way = nn.Linear(32, 3), way

    def forward(self, x):
        return self.out(WAYS[self.way](self.body, x))


def pruned(model, method, data=DATA, keep=0.6, **changes):
    return prunetune.prune(
        model, method, keep, data, method_epochs=2, finetune=1, **recovery_for(method) | changes
    )


@pytest.mark.parametrize("method", [exhaustive_unless(name == "hgnp", name) for name in SETTINGS])
def test_checkpoints_make_no_difference(method):
    wanted = pruned(Net("plain"), method).state_dict()
    for way in [*WAYS][1:]:
        torch.testing.assert_close(pruned(Net(way), method).state_dict(), wanted, rtol=0, atol=0)


def test_the_returned_model_still_checkpoints():
    small, runs = prunetune.prune(Net("not reentrant"), "l1", 0.6, DATA, refit=False), []
    small.body[0].register_forward_hook(lambda *_: runs.append(1))
    small(X).sum().backward()
    assert len(runs) == 2


@pytest.mark.exhaustive
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("method", ["hgnp", "obs"])
def test_transformers_own_switch_makes_no_difference(method, reentrant):
    texts, labels = reviews(48)
    data, plain = (encoded(texts), torch.tensor(labels)), hugging_face("bert")
    (model := copy.deepcopy(plain)).gradient_checkpointing_enable({"use_reentrant": reentrant})
    small, wanted = (pruned(each, method, data, size="macs") for each in (model, plain))
    torch.testing.assert_close(small.state_dict(), wanted.state_dict())
    assert small.is_gradient_checkpointing


@pytest.mark.exhaustive
def test_timms_own_switch_makes_no_difference():
    data, plain = (torch.randn(48, 3, 16, 16), torch.arange(48) % 2), timm_vit()
    (model := copy.deepcopy(plain)).set_grad_checkpointing()
    small, wanted = (pruned(each, "hgnp", data) for each in (model, plain))
    torch.testing.assert_close(small.state_dict(), wanted.state_dict())
    assert small.grad_checkpointing


@pytest.mark.exhaustive
@pytest.mark.parametrize("way", ["reentrant", "not reentrant"])
def test_it_can_be_exported(way, tmp_path):
    assert write_checked(Net(way).eval(), X[:6], tmp_path / "model.pt2", ".pt2") < 1e-5
