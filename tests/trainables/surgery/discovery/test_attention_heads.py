"""Heads as units, in each kind of attention that we know."""

import copy
import functools
import io
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import prunetune
from tests.support import own_models
from tests.support.hand_count import macs_by_hand
from tests.support.tiny_transformers import (
    HEADS,
    HIDDEN,
    IMAGE_KINDS,
    LAYERS,
    TEXT_KINDS,
    WIDTH,
    Encoder,
    encoded,
    hugging_face,
    reviews,
    timm_vit,
    torchvision_vit,
)
from trainables.export.writing import write_checked
from trainables.layers.counting import count_macs
from trainables.models.adapting.adoption import adopt
from trainables.models.adapting.attention import SplitAttention, split_attention, with_packed_attention
from trainables.runtime.batches import forward
from trainables.surgery.cutting import cut
from trainables.surgery.discovery.search import discover

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ON_TEXTS = {kind: functools.partial(hugging_face, kind) for kind in TEXT_KINDS} | {
    "torch": Encoder,
    "torch, tokens first": functools.partial(Encoder, batch_first=False),
}
ON_IMAGES = {f"hf {kind}": functools.partial(hugging_face, kind) for kind in IMAGE_KINDS} | {
    "timm vit": timm_vit,
    "timm deit": functools.partial(timm_vit, "deit_tiny_distilled_patch16_224"),
    "torchvision": torchvision_vit,
}
MODELS = ON_TEXTS | ON_IMAGES
SIZE = WIDTH // HEADS


def inputs_for(name, count=48):
    if name in ON_TEXTS:
        return encoded(reviews(count)[0])
    return torch.randn(count, 3, 16, 16, generator=torch.Generator().manual_seed(0))


def logits(model, inputs):
    return getattr(outputs := forward(model, inputs), "logits", outputs)


@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_each_layer_loses_its_own_heads_as_if_they_were_silenced(name):
    model, inputs = split_attention(adopt(MODELS[name](), "model")).eval(), inputs_for(name, 4)
    heads = [group for group in discover(model, inputs).groups if group.head_size]
    assert [(group.width, group.head_size) for group in heads] == [(HEADS, SIZE)] * LAYERS
    gone, silenced, before = [[0, 2], [1, 0], [1, 1], [1, 3]], copy.deepcopy(model), forward(model, inputs)
    for layer, head in gone:
        silenced.get_submodule(heads[layer].consumers[0].layer).weight[:, head * SIZE : (head + 1) * SIZE] = 0
    assert [group.width for group in cut(model, heads, torch.tensor(gone))] == [3, 1]
    assert torch.allclose(forward(model, inputs), forward(silenced, inputs), atol=1e-5)
    assert not torch.allclose(forward(model, inputs), before, atol=1e-5)


@pytest.mark.parametrize("name", ["bert", "torch", "hf vit", "timm deit", "torchvision"])
def test_the_result_is_the_users_class_and_trains_reloads_and_exports(name, tmp_path):
    dense, inputs = MODELS[name]().eval(), inputs_for(name)
    small = prunetune.prune(dense, "l1", 0.4, inputs, size="macs", scope="layer")
    assert type(small) is type(dense) and type(forward(small, inputs)) is type(forward(dense, inputs))
    counts = ("num_heads", "num_attention_heads")
    layers = [layer for layer in small.modules() if "Attention" in type(layer).__name__]
    left = [getattr(layer, count) for layer in layers for count in counts if hasattr(layer, count)]
    assert len(left) == LAYERS and max(left) < HEADS

    torch.save(small, file := io.BytesIO())
    file.seek(0)
    with torch.no_grad():  # Where PyTorch's own layers look for their fused kernels.
        assert torch.equal(logits(torch.load(file, weights_only=False), inputs), logits(small, inputs))
    write_checked(adopt(small, "model"), inputs, tmp_path / "model", ".pt2", free_length=name in ON_TEXTS)
    trained = logits(small.train(), inputs)
    trained.square().sum().backward()
    assert all(each.grad is not None for name, each in small.named_parameters() if "att" in name)


@pytest.mark.parametrize("method", ["koopman", "magnitude", "gradient", "layer_shuffle"])
def test_a_mask_covers_packed_weights_and_leaves_pytorchs_own_class(method):
    small = prunetune.prune(Encoder(), method, 0.4, inputs_for("torch"))
    for layer in small.encoder.layers:
        assert type(layer.self_attn) is nn.MultiheadAttention
        assert all(0 < (part == 0).float().mean() < 1 for part in layer.self_attn.in_proj_weight.chunk(3))
    assert small.encoder.use_nested_tensor
    Encoder().load_state_dict(small.state_dict())


def test_zeros_in_packed_weights_count_toward_a_budget_of_macs():
    dense, inputs = torchvision_vit(), inputs_for("torchvision", 8)
    small = prunetune.prune(dense, "magnitude", 0.5, inputs, size="macs")
    assert 0.499 < macs_by_hand(small, inputs[:1], masked=True) / macs_by_hand(dense, inputs[:1]) <= 0.5


@given(
    st.fixed_dictionaries(
        dict.fromkeys(("bias", "add_bias_kv", "add_zero_attn", "batch_first"), st.booleans())
        | {"kdim": st.sampled_from([None, 5])}
    ),
    st.sampled_from([None, "bool", "float", "by head"]),
    st.booleans(),
    st.booleans(),
    st.booleans(),
)
def test_split_attention_computes_what_pytorchs_does(settings, mask, padded, need_weights, batched):
    torch.manual_seed(0)
    packed, batch = nn.MultiheadAttention(12, 3, **settings), (2,) if batched else ()
    for parameter in packed.parameters():
        nn.init.normal_(parameter, std=0.3)
    tensors = [torch.randn(*batch, *shape) for shape in ((4, 12), (5, packed.kdim), (5, 12))]
    tensors = [each.transpose(0, 1) if batched and not packed.batch_first else each for each in tensors]
    masks = {
        "bool": torch.eye(4, 5) > 0,
        "float": torch.randn(4, 5),
        "by head": torch.randn(6 if batched else 3, 4, 5),
    }
    padding = (torch.arange(5) > 3).expand(*batch, 5) if padded else None
    arguments = *tensors, padding, need_weights, masks.get(mask)
    split = nn.Sequential(SplitAttention(packed))
    for layer in (split[0], with_packed_attention(split)[0]):
        for found, wanted in zip(layer(*arguments), packed(*arguments), strict=True):
            assert found is wanted is None or torch.allclose(found, wanted, atol=1e-5)


class MaskByHead(nn.Module):
    def __init__(self):
        super().__init__()
        self.attention, self.out = nn.MultiheadAttention(8, 4, batch_first=True), nn.Linear(8, 2)
        self.register_buffer("bias", 3 * torch.randn(4, 5, 5))

    def forward(self, x):
        return self.out(self.attention(x, x, x, attn_mask=self.bias.repeat(len(x), 1, 1))[0][:, 0])


class ReadsPackedWeights(MaskByHead):
    def forward(self, x):
        return super().forward(x) + self.attention.in_proj_weight.sum()


def test_a_mask_with_a_part_for_each_head_still_fits():
    assert (
        prunetune.prune(MaskByHead(), "l1", 0.6, torch.randn(8, 5, 8), refit=False).attention.num_heads == 2
    )


def test_attention_that_we_do_not_know_stays_whole_and_is_named():
    with warnings.catch_warnings(record=True, action="always") as told:
        small = prunetune.prune(own_models.Transformer(), "l1", 0.5, torch.randn(8, 1, 8, 8))
        prunetune.prune(ReadsPackedWeights(), "magnitude", 0.9, torch.randn(8, 5, 8))
    assert (small.q.out_features, small.encoder.self_attn.num_heads) == (8, 1)
    notes = " ".join(str(each.message) for each in told)
    assert " q (" in notes and "attention.in_proj_weight in MultiheadAttention" in notes


def test_the_macs_are_those_of_the_median_length_with_attentions_own_products():
    lengths, model = torch.tensor([3, 4, 7, 20, 30]), hugging_face("distilbert")
    mask = (torch.arange(30) < lengths[:, None]).long()
    small = prunetune.prune(model, "l1", 0.5, {"input_ids": 5 * mask, "attention_mask": mask}, size="macs")

    def by_hand(model):
        total = model.pre_classifier.weight.numel() + model.classifier.weight.numel()
        for layer in model.distilbert.transformer.layer:
            inner, hidden = layer.attention.n_heads * SIZE, layer.ffn.lin1.out_features
            total += 7 * WIDTH * (4 * inner + 2 * hidden) + 2 * 7 * 7 * inner
        return total

    assert count_macs(small, {"input_ids": torch.ones(1, 7).long()}) == by_hand(small)
    one_head = 7 * WIDTH * 4 * SIZE + 2 * 7 * 7 * SIZE
    assert by_hand(model) / 2 - one_head < by_hand(small) <= by_hand(model) / 2


def test_a_head_counts_as_one_unit():
    small = prunetune.prune(timm_vit(), "l1", 0.5, inputs_for("timm vit"), size="units")
    left = sum(block.attn.num_heads + block.mlp.fc1.out_features for block in small.blocks)
    assert left == LAYERS * (HEADS + 4 * WIDTH) // 2


def test_ignored_attention_keeps_its_heads():
    small = prunetune.prune(
        Encoder(), "l1", 0.7, inputs_for("torch"), ignore=["encoder.layers.0.self_attn"], refit=False
    )
    first, second = small.encoder.layers
    assert (
        first.self_attn.num_heads == HEADS > second.self_attn.num_heads
        and first.linear1.out_features < HIDDEN
    )
