"""A deeper network's file holds every weight that a model needs, and is refused all the same."""

import re

import pytest
import torch
from torch import nn

from search_spaces.errors import InputError
from tests.support.helpers import exhaustive_unless
from tests.support.tiny_transformers import hugging_face
from trainables.models.loading.weights import match_weights


def named(pattern, depth):
    return nn.ModuleDict({pattern.format(number): nn.Linear(4, 4) for number in range(depth)})


def resnet(deep):
    from torchvision import models

    return models.resnet34() if deep else models.resnet18()


def matched(stored, model):
    return match_weights(stored, model, [], lambda: model)


NETWORKS = {
    "flat": (lambda deep: nn.Sequential(*(nn.Linear(4, 4) for _ in range(9 + 2 * deep))), "9, 10"),
    "list": (lambda deep: nn.ModuleDict({"body": nn.ModuleList(named("{}", 1 + deep).values())}), "body.1"),
    "joined": (lambda deep: named("block{}", 3 + deep), "block3"),
    "underscore": (lambda deep: named("layer_{}_conv", 4 + deep), "layer_4_conv"),
    "recurrent": (lambda deep: nn.ModuleDict({"rnn": nn.GRU(4, 4, 1 + deep)}), "rnn.bias_hh_l1"),
    "resnet": (resnet, "layer1.2, layer2.2, layer2.3"),
    "bert": (lambda deep: hugging_face("bert", num_hidden_layers=2 + deep), "bert.encoder.layer.2"),
}


@pytest.mark.parametrize(
    "kind", [exhaustive_unless(name not in ("resnet", "bert"), name) for name in NETWORKS]
)
def test_its_extra_blocks_are_named_and_the_remedy_works(kind):
    build, blocks = NETWORKS[kind]
    deep, model = build(True).state_dict(), build(False)
    for prefix in ("", "state_dict.module.", "models.0."):
        with pytest.raises(InputError, match=rf"deeper.*has {re.escape(blocks)}.*strict=False"):
            matched({prefix + key: value for key, value in deep.items()}, model)
    model.load_state_dict(deep, strict=False)
    assert matched(model.state_dict(), model).notes == []


def test_extra_blocks_with_computed_weights_count_too():
    def build(depth):
        return nn.Sequential(*(nn.Linear(4, 4, bias=False) for _ in range(depth)))

    deep = nn.Sequential(*map(nn.utils.parametrizations.weight_norm, build(3)))
    with pytest.raises(InputError, match="also has 2,"):
        matched(deep.state_dict(), build(2))


@pytest.mark.parametrize(
    "extra",
    [
        "net0.aux2.weight",
        "net0.heads.1.weight",
        "net0.criterion.weight",
        "net0.pretraining.0.weight",
        "net0.body.0.position_ids",
        "net0.ema.body.2.weight",
        "net1.body.2.weight",
        "optimizer.state.2.exp_avg",
    ],
)
def test_what_stands_beside_the_network_is_left_out_with_a_note(extra):
    model = nn.ModuleDict({"body": named("{}", 2), "aux1": nn.Linear(4, 4), "heads": named("{}", 1)})
    stored = {f"net0.{key}": value for key, value in model.state_dict().items()}
    (note,) = matched(stored | {extra: torch.ones(4, 4)}, model).notes
    assert extra in note
