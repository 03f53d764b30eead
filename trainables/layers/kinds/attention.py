"""The attention layers whose heads can be cut. They go by their names, so that no library is imported."""

from dataclasses import dataclass
from typing import Any

from trainables.layers.kinds.base import LayerKind, Side

QUERIES_PER_KEY = "num_key_value_groups"  # The attribute with the query heads that share one key head.


@dataclass(frozen=True)
class AttentionKind(LayerKind):
    """An attention layer, whose width is its heads. Their weights lie in ordinary linear layers."""

    projections: tuple[str, ...]  # The children with rows for each head. A layer may lack one.
    reader: str  # The layer that takes all heads' outputs.
    count: str  # The attribute with the number of heads.
    total: str | None = None  # The attribute with the heads' joint width.
    reader_is_beside_it: bool = False

    def width_names(self, layer: Any, side: Side) -> tuple[str, ...]:
        return (self.count, self.total) if self.total else (self.count,)

    def set_width(self, layer: Any, side: Side, width: int) -> None:
        if self.total:
            setattr(layer, self.total, getattr(layer, self.total) // getattr(layer, self.count) * width)
        setattr(layer, self.count, width)

    def layer_names(self, layer: Any, path: str) -> tuple[list[str], str]:
        """The full names of the projections and the reader, in a model that holds `layer` at `path`."""
        above_reader = path.rpartition(".")[0] if self.reader_is_beside_it else path
        present = [name for name in self.projections if getattr(layer, name, None) is not None]
        return [f"{path}.{name}".lstrip(".") for name in present], f"{above_reader}.{self.reader}".lstrip(".")


_LIKE_BERT = AttentionKind(
    ("query", "key", "value"),
    "output.dense",
    "num_attention_heads",
    "all_head_size",
    reader_is_beside_it=True,
)
_LIKE_VIT = AttentionKind(("q_proj", "k_proj", "v_proj"), "o_proj", "num_attention_heads")

# By the class's package, or its module, and its name.
_KNOWN = {
    ("transformers", "BertSelfAttention"): _LIKE_BERT,
    ("transformers", "RobertaSelfAttention"): _LIKE_BERT,
    ("transformers", "XLMRobertaSelfAttention"): _LIKE_BERT,
    ("transformers", "ElectraSelfAttention"): _LIKE_BERT,
    ("transformers", "DistilBertSelfAttention"): AttentionKind(
        ("q_lin", "k_lin", "v_lin"), "out_lin", "n_heads"
    ),
    # In early releases of transformers 5, ViT's and DeiT's attention is built as BERT's is.
    ("transformers", "ViTSelfAttention"): _LIKE_BERT,
    ("transformers", "DeiTSelfAttention"): _LIKE_BERT,
    ("transformers", "ViTAttention"): _LIKE_VIT,
    ("transformers", "DeiTAttention"): _LIKE_VIT,
    ("transformers", "GPT2Attention"): AttentionKind(("c_attn",), "c_proj", "num_heads", "split_size"),
    ("trainables", "SplitAttention"): AttentionKind(("q_proj", "k_proj", "v_proj"), "out_proj", "num_heads"),
    # timm has dozens of classes called Attention, and this is the one in its ViT and DeiT.
    ("timm.layers.attention", "Attention"): AttentionKind(("qkv", "gate"), "proj", "num_heads", "attn_dim"),
}


def shares_keys(layer: object) -> bool:
    """Whether the layer is Llama's grouped-query attention, which many of transformers' models copy."""
    names = ("q_proj", "k_proj", "v_proj", "o_proj", "head_dim", QUERIES_PER_KEY)
    return type(layer).__module__.startswith("transformers.") and all(hasattr(layer, name) for name in names)


def attention_kind(layer: object) -> AttentionKind | None:
    for base in type(layer).__mro__:
        for place in (base.__module__.partition(".")[0], base.__module__):
            if (kind := _KNOWN.get((place, base.__name__))) and hasattr(layer, kind.count):
                return kind
    return None
