import copy

import pytest
import torch
from torch import nn

from search_spaces.errors import InputError
from search_spaces.sections.recipe import Recipe
from trainables.training.optimizers import make_optimizer, state_of

PEERS = [
    ({"optimizer": "sgd", "momentum": 0.8}, torch.optim.SGD),
    ({"optimizer": "sgd", "momentum": 0.8, "nesterov": True}, torch.optim.SGD),
    ({"optimizer": "sgd", "momentum": 0}, torch.optim.SGD),
    ({"optimizer": "adam"}, torch.optim.Adam),
    ({"optimizer": "adamw"}, torch.optim.AdamW),
    ({"optimizer": "adadelta"}, torch.optim.Adadelta),
]


def take_steps(model, optimizer, inputs):
    for batch in inputs:
        model(batch).square().mean().backward()
        optimizer.step()
        optimizer.zero_grad()


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize(("keys", "peer"), PEERS)
def test_each_rule_gives_the_very_numbers_of_pytorchs_class_and_goes_on_from_its_state(keys, peer, layout):
    torch.manual_seed(0)
    theirs, inputs = nn.Conv2d(3, 4, 2).to(memory_format=layout), torch.randn(6, 5, 3, 4, 4)
    ours, recipe = copy.deepcopy(theirs), Recipe(lr=0.05, weight_decay=0.01, **keys)
    optimizer = make_optimizer(ours, recipe, {})
    settings = {name: value for name, value in keys.items() if name != "optimizer"}
    settings |= {"fused": True} if optimizer.defaults.get("fused") else {}
    reference = peer(theirs.parameters(), lr=0.05, weight_decay=0.01, **settings)

    take_steps(ours, optimizer, inputs[:3])
    take_steps(theirs, reference, inputs[:3])
    by_number = reference.state_dict()["state"]
    state = {f"{number}.{key}": value for number, each in by_number.items() for key, value in each.items()}
    torch.testing.assert_close(state_of(optimizer), state, atol=0, rtol=0)

    take_steps(ours, make_optimizer(ours, recipe, state), inputs[3:])
    take_steps(theirs, reference, inputs[3:])
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=0, rtol=0)


def test_sparse_gradients_train_with_sgd_and_are_refused_by_adam():
    torch.manual_seed(0)
    theirs, inputs = nn.Embedding(9, 3, sparse=True), torch.randint(9, (4, 5))
    ours = copy.deepcopy(theirs)
    take_steps(ours, make_optimizer(ours, Recipe(optimizer="sgd", lr=0.1, weight_decay=0), {}), inputs)
    take_steps(theirs, torch.optim.SGD(theirs.parameters(), 0.1, 0.9), inputs)
    assert torch.equal(ours.weight, theirs.weight)
    with pytest.raises(InputError, match="optimizer: sgd"):
        take_steps(ours, make_optimizer(ours, Recipe(optimizer="adam"), {}), inputs)
