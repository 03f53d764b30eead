"""`nn.MultiheadAttention` as four linear layers, which every method can cut, mask, watch and refit.

PyTorch's class packs three of them into one parameter, and needs its heads to fill the model's width.
Saved models hold the name `SplitAttention`, so a move needs an entry in `trainables.models._MOVED`.
"""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from trainables.layers.copying import copied
from trainables.layers.finding import tied_layers
from trainables.layers.modes import evaluating, plain_attention
from trainables.runtime.batches import Inputs, Outputs, are_close, forward
from trainables.runtime.seeds import seeded_everywhere

_PROJECTIONS = ("q_proj", "k_proj", "v_proj")
_SETTINGS = ("embed_dim", "kdim", "vdim", "num_heads", "head_dim", "dropout", "batch_first", "add_zero_attn")
_NESTING = "used_nested_tensor"


class SplitAttention(nn.Module):
    """Attention that is called as `nn.MultiheadAttention` is, and may have any number of heads."""

    embed_dim: int
    kdim: int
    vdim: int
    num_heads: int
    head_dim: int
    dropout: float
    batch_first: bool
    add_zero_attn: bool
    head_numbers: Tensor  # Each head's number in the dense model, to pick its part of a mask.

    # Without these, PyTorch's own transformer layers call `forward` and not their fused kernel.
    in_proj_weight = in_proj_bias = None

    def __init__(self, packed: nn.MultiheadAttention) -> None:
        super().__init__()
        vars(self).update({name: getattr(packed, name) for name in _SETTINGS}, training=packed.training)
        self.dense_heads = packed.num_heads
        weights = _parts(packed.in_proj_weight) or [
            getattr(packed, f"{name}_weight") for name in _PROJECTIONS
        ]
        biases = _parts(packed.in_proj_bias) or [None] * 3
        self.q_proj, self.k_proj, self.v_proj = map(_linear, weights, biases)
        self.out_proj = _linear(packed.out_proj.weight, packed.out_proj.bias)
        self.bias_k, self.bias_v = (
            _shaped(each, self.num_heads, -1) for each in (packed.bias_k, packed.bias_v)
        )
        numbers = torch.arange(self.num_heads, device=weights[0].device)
        self.register_buffer("head_numbers", numbers, persistent=False)

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,  # It only describes `attn_mask`, so it is not read.
    ) -> tuple[Tensor, Tensor | None]:
        batched = query.dim() == 3
        q, k, v = map(self._by_head, (self.q_proj, self.k_proj, self.v_proj), (query, key, value))
        mask, keys = self._added_to_scores(attn_mask, key_padding_mask, q), k.shape[2]
        k, v = self._with_extra_keys(k, self.bias_k), self._with_extra_keys(v, self.bias_v)
        if mask is not None and (self.add_zero_attn or self.bias_k is not None):
            mask = functional.pad(mask, (0, k.shape[2] - keys))
        weights, dropout = None, self.dropout if self.training else 0.0
        if need_weights:
            scores = q @ k.mT * self.head_dim**-0.5
            weights = functional.dropout((scores if mask is None else scores + mask).softmax(-1), dropout)
            mixed = weights @ v
            weights = weights.mean(dim=1) if average_attn_weights else weights
        else:
            mixed = functional.scaled_dot_product_attention(q, k, v, mask, dropout)
        output = self.out_proj(mixed.transpose(1, 2).flatten(2))
        if not batched:
            return output[0], None if weights is None else weights[0]
        return output if self.batch_first else output.transpose(0, 1), weights

    def _by_head(self, projection: nn.Module, x: Tensor) -> Tensor:
        """Project `x`, and arrange the result as [batch, heads, tokens, head_dim]."""
        x = x[None] if x.dim() == 2 else x if self.batch_first else x.transpose(0, 1)
        return projection(x).unflatten(-1, (self.num_heads, self.head_dim)).transpose(1, 2)

    def _added_to_scores(self, mask: Tensor | None, padding: Tensor | None, q: Tensor) -> Tensor | None:
        if mask is not None and mask.dim() == 3:
            mask = mask.unflatten(0, (q.shape[0], -1))
            mask = mask if mask.shape[1] == self.num_heads else mask[:, self.head_numbers]
        masks = [
            each.to(q.dtype) if each.is_floating_point() else torch.where(each, -torch.inf, 0).to(q.dtype)
            for each in (mask, None if padding is None else padding[..., None, None, :])
            if each is not None
        ]
        return sum(masks[1:], masks[0]) if masks else None

    def _with_extra_keys(self, x: Tensor, bias: Tensor | None) -> Tensor:
        x = x if bias is None else torch.cat([x, bias[:, None].expand(x.shape[0], -1, -1, -1)], dim=2)
        return functional.pad(x, (0, 0, 0, 1)) if self.add_zero_attn else x

    @property
    def is_whole(self) -> bool:
        if not all(isinstance(each, nn.Linear) for each in self.children()):
            return False
        widths = self.q_proj.in_features, self.k_proj.in_features, self.v_proj.in_features
        takes_all = widths == (self.embed_dim, self.kdim, self.vdim)
        gives_all = self.out_proj.out_features == self.embed_dim
        return takes_all and gives_all and self.num_heads == self.dense_heads

    def packed(self) -> nn.MultiheadAttention:
        """The same attention in PyTorch's own class. It needs `is_whole`."""
        settings = {name: getattr(self, name) for name in _SETTINGS if name != "head_dim"}
        packed = nn.MultiheadAttention(**settings, device="meta")
        packed.train(self.training)
        layers = self.q_proj, self.k_proj, self.v_proj
        tensors = {
            "in_proj_bias": _joined([layer.bias for layer in layers]),
            "bias_k": _shaped(self.bias_k, 1, 1, -1),
            "bias_v": _shaped(self.bias_v, 1, 1, -1),
        }
        if packed.in_proj_weight is None:
            tensors |= {f"{name}_weight": getattr(self, name).weight for name in _PROJECTIONS}
        else:
            tensors["in_proj_weight"] = _joined([layer.weight for layer in layers])
        for name, tensor in tensors.items():
            setattr(packed, name, tensor)
        packed.out_proj.weight, packed.out_proj.bias = self.out_proj.weight, self.out_proj.bias
        return packed


def _linear(weight: Any, bias: Any) -> nn.Linear:
    layer = nn.Linear(weight.shape[1], len(weight), bias is not None, device="meta")
    layer.weight, layer.bias = weight, bias
    return layer


def _parts(packed: Tensor | None) -> list[Any]:
    if packed is None:
        return []
    return [nn.Parameter(part.clone(), packed.requires_grad) for part in packed.detach().chunk(3)]


def _joined(parts: list[Any]) -> nn.Parameter | None:
    return None if parts[0] is None else nn.Parameter(torch.cat(parts).detach(), parts[0].requires_grad)


def _shaped(bias: Tensor | None, *shape: int) -> nn.Parameter | None:
    return None if bias is None else nn.Parameter(bias.detach().view(shape), bias.requires_grad)


def split_attention(model: nn.Module, only: Collection[str] | None = None) -> nn.Module:
    """Replace the `packed_layers`, or `only` some of them, each with a `SplitAttention`, in place."""
    for path, layer in packed_layers(model).items():
        if only is None or path in only:
            model.set_submodule(path, SplitAttention(layer))
    for encoder in model.modules():
        # An encoder's nested tensors need the packed weights.
        if isinstance(encoder, nn.TransformerEncoder) and _split_layers(encoder):
            vars(encoder).update({_NESTING: encoder.use_nested_tensor}, use_nested_tensor=False)
    return model


@torch.no_grad()
def survives_splitting(model: nn.Module, example: Inputs) -> bool:
    """Split the model's attention in place, and say whether it still gives the same outputs.

    It may not, if its own code reads the packed weights or hooks them.
    """

    def outputs() -> Outputs:
        with evaluating(model), plain_attention(), seeded_everywhere(0):
            return forward(model, example)

    try:
        before = outputs()
        split_attention(model)
        return are_close(outputs(), before)
    except Exception:  # The model's own code may raise anything.
        return False


def with_packed_attention(model: nn.Module) -> nn.Module:
    """A copy with PyTorch's own attention, or the model itself if PyTorch's kernels could not run it."""
    split = _split_layers(model)
    encoders = (each for each in model.modules() if isinstance(each, nn.TransformerEncoderLayer))
    # The fused kernel reads the weights of the feed-forward layers too.
    is_plain = all(
        isinstance(each, nn.Linear) for layer in encoders for each in (layer.linear1, layer.linear2)
    )
    if not split or not is_plain or not all(layer.is_whole for layer in split.values()):
        return model
    model = copied(model)
    for path, layer in _split_layers(model).items():
        model.set_submodule(path, layer.packed())
    for encoder in model.modules():
        if _NESTING in vars(encoder):
            encoder.use_nested_tensor = vars(encoder).pop(_NESTING)
    return model


def packed_masks(model: nn.Module, masks: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Masks that were made while the model's attention was split, with those of its packed parameters."""
    found = dict(masks)
    for path, layer in packed_layers(model).items():
        for part, sizes in (("weight", (layer.embed_dim,) * 2), ("bias", (layer.embed_dim,))):
            own = {name: masks.get(f"{path}.{name}.{part}") for name in _PROJECTIONS}
            found |= {f"{path}.{name}_{part}": each for name, each in own.items() if each is not None}
            if getattr(layer, f"in_proj_{part}") is not None and f"{path}.in_proj_{part}" not in masks:
                kept = [torch.ones(sizes) > 0 if each is None else each.cpu() > 0 for each in own.values()]
                found[f"{path}.in_proj_{part}"] = torch.cat(kept)
    return found


def packed_layers(model: nn.Module) -> dict[str, nn.MultiheadAttention]:
    """The attention layers to split. A subclass may compute anything, and shared weights must stay so."""
    found = {
        path: layer
        for path, layer in model.named_modules(remove_duplicate=False)
        if path and type(layer) is nn.MultiheadAttention
    }
    tied, layers = tied_layers(model) if found else set(), [*found.values()]
    return {
        path: layer
        for path, layer in found.items()
        if layers.count(layer) == 1 and tied.isdisjoint([path, f"{path}.out_proj"])
    }


def _split_layers(model: nn.Module) -> dict[str, SplitAttention]:
    return {path: layer for path, layer in model.named_modules() if isinstance(layer, SplitAttention)}
