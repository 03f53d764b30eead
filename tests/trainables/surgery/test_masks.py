"""Masks follow the scores exactly, in whichever number type those come."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from trainables.surgery.masks import Prices, _affordable, _Ranking, best_masks, flattened, prunable


def masks_for(scores, by_layer):
    model = nn.Sequential(nn.Linear(9, 30), nn.Linear(30, 7))
    prices = Prices(dict(zip(prunable(model), (3, 1, 2, 0), strict=True)), 0)
    assert len(scores) == len(flattened(model))
    return torch.cat([each.flatten() for each in best_masks(model, scores, prices, 500, by_layer).values()])


@pytest.mark.parametrize("by_layer", [False, True])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.int64])
def test_equal_scores_of_any_type_give_equal_masks_and_are_not_changed(dtype, by_layer):
    scores = torch.randint(-4, 5, [517], generator=torch.Generator().manual_seed(0))
    typed = scores.to(dtype, copy=True)
    assert torch.equal(masks_for(typed, by_layer), masks_for(scores.double(), by_layer))
    assert torch.equal(typed.long(), scores)


def test_scores_that_differ_only_in_their_last_bits_are_told_apart():
    places = torch.randperm(517, generator=torch.Generator().manual_seed(0))
    assert torch.equal(masks_for(1 + places.double() * 2**-52, False), masks_for(places, False))


@given(
    st.lists(st.tuples(st.integers(0, 4), st.lists(st.integers(0, 5), min_size=1)), min_size=1),
    st.integers(0, 99),
)
def test_weights_of_unlike_prices_are_kept_in_the_order_of_a_stable_sort(parts, room):
    priority = torch.tensor([value for _, values in parts for value in values]).double()
    costs = torch.tensor([price for price, values in parts for _ in values])
    order = priority.argsort(descending=True, stable=True)
    rankings = [_Ranking(torch.tensor(values)) for _, values in parts]
    kept = torch.from_numpy(np.concatenate([*_affordable(rankings, [price for price, _ in parts], room)]))
    assert torch.equal(kept[order], costs[order].cumsum(0) <= room)
