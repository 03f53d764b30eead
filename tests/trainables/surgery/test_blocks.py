"""Heads that share keys, equal widths in all blocks, and N:M patterns."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import prunetune
from tests.support.language_models import random_model, windows
from trainables.layers.stack import find_stack
from trainables.surgery.cutting import cut
from trainables.surgery.discovery.structure import Structure
from trainables.surgery.groups import Group, Slice
from trainables.surgery.ordering import by_score, first


def structure_of(model, **conditions):
    example = windows(2)
    return Structure(
        lambda: copy.deepcopy(model),
        example,
        [],
        frozenset(),
        1,
        walked=find_stack(model, example),
        **conditions,
    )


@pytest.mark.parametrize(
    ("kind", "heads", "silenced"), [("llama", 4, [2, 3]), ("qwen2", 4, [1, 5]), ("gpt2", 4, [1])]
)
@torch.no_grad()
def test_cutting_heads_is_silencing_them(kind, heads, silenced):
    """Llama's unit is a key head with its two queries. Qwen2's is one query head of each of its two keys."""
    model, tokens = random_model(kind), windows(3)
    small, groups = copy.deepcopy(model), structure_of(model).groups
    assert [group.width for group in groups] == [heads, 64] * 4
    cut(small, groups, torch.tensor([[2, 1]]))
    reader = model.get_submodule(groups[2].readers[0].layer).weight
    (reader.view(4, 8, -1) if kind == "gpt2" else reader.T.view(8, 4, -1))[silenced] = 0
    assert torch.allclose(small(tokens).logits, model(tokens).logits, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "allowed"), [("llama", [(1, 2, 4)]), ("qwen2", [(1, 2, 3, 4)]), ("gpt2", [])]
)
def test_only_the_heads_that_the_config_can_state_are_offered(kind, allowed):
    groups = structure_of(random_model(kind), uniform=True).groups
    assert [group.widths for group in groups if group.head_size] == allowed * 4


@given(st.integers(0, 2**31), st.integers(0, 42))
def test_any_order_leaves_each_role_one_allowed_width(seed, count):
    def group(width, **rules):
        return Group(("a",), (Slice("a", "out", torch.arange(width)[:, None]),), **rules)

    groups = [group(4, role="heads", widths=(1, 2, 4)), group(12, role="mlp", step=2)] * 3
    generator = torch.Generator().manual_seed(seed)
    order = by_score([torch.rand(each.width, generator=generator) for each in groups])
    gone, more = (first(order, each, groups)[:, 0].bincount(minlength=6) for each in (count, count + 1))
    assert {*gone[::2].tolist()} in ({0}, {2}, {3}) and len({*gone[1::2].tolist()}) == 1 and gone[1] % 2 == 0
    assert gone.sum() <= count and (more >= gone).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_pattern_runs_along_input_channels_and_names_what_it_cannot_fit():
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Conv2d(8, 4, 3), nn.Flatten(), nn.Linear(16, 2))
    small = prunetune.prune(model, "magnitude", data=torch.randn(16, 3, 6, 6), pattern="1:4", refit=False)
    runs, dense = (each[2].weight.movedim(1, -1).reshape(-1, 4) for each in (small, model))
    assert torch.equal(runs, dense * (dense.abs() == dense.abs().amax(dim=1, keepdim=True)))
    assert torch.equal(small[0].weight, model[0].weight) and torch.equal(small[2].bias, model[2].bias)
    assert "not masked: 0.weight (its inputs are no multiple of 4)." in prunetune.summarize(small).notes


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_users_own_settings_called_depth_and_pattern_stay_theirs():
    class Mine(prunetune.MaskMethod):
        class Settings(prunetune.Settings):
            depth: int = 1
            pattern: str = "stripes"

        def score(self, model, layer):
            return layer.weight.abs() * self.settings.depth

    model = nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 2))
    params = prunetune.summarize(prunetune.prune(model, Mine, 0.3, torch.randn(32, 8), depth=3)).params
    assert params[1] == int(0.3 * params[0])
