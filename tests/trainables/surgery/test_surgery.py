import copy
import functools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.optim import SGD, Adam

from tests.support.helpers import CNN, make_task
from trainables.surgery.cutting import cut
from trainables.surgery.discovery.search import discover
from trainables.surgery.masks import Prices, apply_masks, best_masks, flattened
from trainables.surgery.ordering import by_layer, by_score

cnn_task = functools.cache(lambda: make_task(model=CNN))


def find_groups(model, example):
    return discover(model, example).groups


class Concatenated(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.b = nn.Conv2d(1, 3, 1), nn.Conv2d(1, 4, 1)
        self.norm, self.out = nn.BatchNorm2d(7), nn.Linear(7 * 64, 10)

    def forward(self, x):
        return self.out(self.norm(torch.cat([self.a(x), self.b(x)], dim=1)).relu().flatten(1))


class PaddedShortcut(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem, self.inner, self.wide = nn.Conv2d(1, 4, 1), nn.Conv2d(4, 6, 1), nn.Conv2d(6, 8, 1)
        self.out = nn.Linear(8, 10)

    def forward(self, x):
        x = self.stem(x)
        x = self.wide(self.inner(x).relu()) + functional.pad(x, (0, 0, 0, 0, 2, 2))
        return self.out(x.mean((2, 3)))


def random_order(groups, seed):
    generator = torch.Generator().manual_seed(seed)
    return by_score([torch.rand(group.width, generator=generator) for group in groups])


def test_residual_channels_form_one_group_and_the_outputs_none():
    assert [group.producers for group in cnn_task().groups] == [
        ("stem.0", "stage1.0.branch.3"),
        ("stage1.0.branch.0",),
        ("stage2.0.branch.0",),
        ("stage2.0.branch.3", "stage2.0.shortcut.0"),
        ("fc1",),
        ("fc2",),
    ]


def test_a_group_that_cannot_be_cut_safely_stays_whole():
    assert [group.producers for group in find_groups(PaddedShortcut(), torch.randn(2, 1, 8, 8))] == [
        ("inner",)
    ]


@given(st.integers(0, 999), st.floats(0, 1))
@torch.no_grad()
def test_cutting_units_equals_zeroing_them(seed, share):
    task = cnn_task()
    model, order = task.initial_model(seed).eval(), random_order(task.groups, seed)
    units, zeroed = order[: round(share * len(order))], copy.deepcopy(model)
    for group, unit in units.tolist():
        for name in task.groups[group].producers:
            for parameter in zeroed.get_submodule(task.norm_after.get(name, name)).parameters():
                parameter[unit] = 0
    assert all(group.width >= 1 for group in cut(model, task.groups, units))
    torch.testing.assert_close(model(task.data.example()), zeroed(task.data.example()))


@pytest.mark.parametrize("build", [Concatenated, lambda: cnn_task().initial_model(0)])
def test_groups_stay_true_from_cut_to_cut(build):
    model, x = build(), torch.randn(2, 1, 8, 8)
    groups = find_groups(model, x)
    assert len(groups) >= 2
    for seed in range(2):
        groups = cut(model, groups, random_order(groups, seed)[:2])
        for carried, fresh in zip(groups, find_groups(model, x), strict=True):
            assert [s.positions.tolist() for s in carried.slices] == [
                s.positions.tolist() for s in fresh.slices
            ]


@pytest.mark.parametrize("make", [lambda p: SGD(p, 0.1, momentum=0.9), lambda p: Adam(p, 0.001, fused=True)])
def test_the_optimisers_state_is_cut_with_the_weights(make):
    task = cnn_task()
    model, x = task.initial_model(0), task.data.example()
    optimizer = make([*model.parameters()])
    model(x).square().sum().backward()
    optimizer.step()
    before = copy.deepcopy(optimizer.state[model.fc2.weight])
    cut(model, task.groups, torch.tensor([[4, 0], [5, 31]]), optimizer)
    for key, value in optimizer.state[model.fc2.weight].items():
        assert torch.equal(value, before[key] if key == "step" else before[key][:31, 1:])
    assert [id(p) for p in optimizer.param_groups[0]["params"]] == [id(p) for p in model.parameters()]


def test_orders():
    assert by_layer([torch.arange(4), torch.arange(2)]).tolist() == [[0, 0], [1, 0], [0, 1], [0, 2]]
    lowest_first = by_score([torch.tensor([0.1, 0.0, 0.2]), torch.tensor([5.0, 5.0])])
    assert lowest_first.tolist() == [[0, 1], [0, 0], [1, 0]]  # Each group keeps one, however low.


@given(st.integers(0, 999), st.floats(0.08, 1))
def test_the_fewest_units_that_fit_are_removed(seed, share):
    task = cnn_task()
    model, order, sizer = task.initial_model(0), random_order(task.groups, seed), task.sizer
    count = sizer.fewest_to_remove(model, task.groups, order, share)
    assert sizer.size_without(model, task.groups, order[:count]) <= share * sizer.dense
    assert count == 0 or sizer.size_without(model, task.groups, order[: count - 1]) > share * sizer.dense


@given(st.integers(0, 999), st.floats(0.03, 1), st.booleans(), st.booleans())
def test_masks_meet_the_size_exactly_and_empty_no_layer(seed, share, layerwise, tied):
    task = cnn_task()
    model, allowed = task.initial_model(seed), task.sizer.allowance(share)
    for parameter in model.parameters():
        parameter.data += 2  # BatchNorm's biases start at 0, and would not be counted.
    scores = torch.ones_like(flattened(model)) if tied else flattened(model)
    masks = best_masks(model, scores, task.sizer.prices, allowed, layerwise)
    apply_masks(model, masks)
    assert sum(int((parameter != 0).sum()) for parameter in model.parameters()) == allowed
    assert all(mask.any() for name, mask in masks.items() if name.endswith("weight"))
    if layerwise and share > 0.2:
        first, later = (masks[f"{name}.weight"].float().mean() for name in ("stem.0", "stage2.0.branch.3"))
        assert abs(first - later) < 0.03


@pytest.mark.parametrize(("head", "left"), [(2, 100), (10, 250)])
def test_a_global_mask_spares_a_layer_whose_weights_are_all_small(head, left):
    """Half of the smaller head, or a thousandth of the 250,000 weights that are kept."""
    model = nn.Sequential(nn.Linear(5000 - head, 100, bias=False), nn.Linear(100, head, bias=False))
    model[1].weight.data *= 1e-9
    prices = Prices({"0.weight": 1, "1.weight": 1}, 0)
    masks = best_masks(model, flattened(model).abs(), prices, 250_000)
    assert [int(mask.sum()) for mask in masks.values()] == [250_000 - left, left]
    weights = model[1].weight.abs()
    assert weights[masks["1.weight"] == 1].min() >= weights[masks["1.weight"] == 0].max()


def test_measuring_a_smaller_model_leaves_the_model_as_it_was():
    task = cnn_task()
    model, order = task.initial_model(0), random_order(task.groups, 0)
    tensors, described = model.state_dict(keep_vars=True), repr(model)
    assert task.sizer.size_without(model, task.groups, order) == task.sizer.narrowest
    assert repr(model) == described
    assert [*map(id, model.state_dict(keep_vars=True).values())] == [*map(id, tensors.values())]
