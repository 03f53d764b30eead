"""Stating a pruned Hugging Face model in its config, from which `from_pretrained` builds it again.

The config's new values are read off the first block. Whether they state the model is then tried, not assumed.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import nn

from search_spaces.errors import InputError, first_line
from trainables.layers.finding import weighted_layers
from trainables.layers.kinds.base import own_tensors
from trainables.layers.kinds.registry import unit_rows
from trainables.layers.stack import lists_of_blocks

_DEPTH = "num_hidden_layers"
_MLP_WIDTHS = ("intermediate_size", "n_inner", "hidden_dim", "ffn_dim", "ffn_hidden_size")
_REMEDY = (
    "Prune a transformer with `uniform: true`, which keeps to what its config can state. Or store this model "
    "with prunetune.save_pruned, or export it to a file."
)


def hub_models(model: nn.Module) -> dict[str, Any]:
    """The models of transformers in a model, by name, each before those inside it. One may be the whole."""
    return {
        name: each
        for name, each in model.named_modules()
        if any(base.__module__ == "transformers.modeling_utils" for base in type(each).__mro__)
    }


def lists_by_block(config: Any) -> dict[str, list[Any]]:
    """The config's lists with an entry for each block, such as the kinds of attention."""
    lists = {key: each for key, each in vars(config).items() if isinstance(each, list) and "layer" in key}
    return {key: each for key, each in lists.items() if len(each) == getattr(config, _DEPTH, None)}


def is_stated(model: nn.Module) -> bool:
    return _stating(model)[1] is None


def settle_configs(model: nn.Module) -> None:
    """Let each config state its model. Where none can, let `save_pretrained` say so, and write nothing."""
    for own in hub_models(model).values():
        vars(own).pop("save_pretrained", None)
        changes, problem = _stating(own)
        own.config.update(changes)
        if problem:
            vars(own)["save_pretrained"] = _Refusal(problem)


@dataclass(frozen=True)
class _Refusal:
    problem: str

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"no config can state this model, so transformers could not load its folder: {self.problem}. "
            f"{_REMEDY}"
        )

    def __deepcopy__(self, _: Any) -> "_Refusal":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (self.problem,)  # A pickled model must open without prunetune. Its call still fails.


def _stating(model: Any) -> tuple[dict[str, Any], str | None]:
    """The changes that the config gets, and why the model differs from what it then builds, if it does."""
    if (stock := _stock(model)) is None:
        return {}, None
    if not (problem := _difference(model, stock)) or not (stacks := lists_of_blocks(stock)):
        return {}, problem
    config, before = model.config, [*stock.get_submodule(stacks[0]).children()]
    blocks = [*dict(model.named_modules()).get(stacks[0], nn.Identity()).children()]
    depth: dict[str, Any] = {}  # The model's own code reads this, so it is set in any case.
    if len(blocks) < len(before) == getattr(config, _DEPTH, None):
        depth = {key: each[: len(blocks)] for key, each in lists_by_block(config).items()}
        depth[_DEPTH] = len(blocks)
    try:
        changes = depth | _widths(config, blocks[0])
        problem = _difference(model, _empty(type(stock), config, changes))
    except Exception as error:  # A config has rules of its own.
        return depth, f"{problem}, and refuses a change ({first_line(error.__cause__ or error)})"
    return (depth, problem) if problem else (changes, None)


def _stock(model: Any) -> nn.Module | None:
    """What the model's config builds, with its class or, if that needs more, with the nearest base."""
    for kind in type(model).__mro__:
        with suppress(Exception):  # The user's own class may raise anything.
            return _empty(kind, model.config, {})
    return None


def _empty(kind: Any, config: Any, changes: dict[str, Any]) -> nn.Module:
    """The model that the changed config builds, with no values."""
    changed = config.to_dict() | {config.attribute_map.get(key, key): each for key, each in changes.items()}
    with torch.device("meta"), torch.random.fork_rng([]):
        return kind(type(config).from_dict(changed))


def _widths(config: Any, block: nn.Module) -> dict[str, int]:
    *_, last = weighted_layers(block).values()
    found = {key: unit_rows(last).shape[1] for key in _MLP_WIDTHS if key in vars(config)}
    attention: Any
    for attention in block.modules():
        if all(hasattr(attention, name) for name in ("q_proj", "k_proj", "head_dim")):
            size = attention.head_dim
            heads = {"num_attention_heads": attention.q_proj, "num_key_value_heads": attention.k_proj}
            counts = {key: len(each.weight) // size for key, each in heads.items() if hasattr(config, key)}
            if counts["num_attention_heads"] != config.num_attention_heads:
                found |= counts | {"head_dim": size}
    return found


def _difference(model: nn.Module, stock: nn.Module) -> str | None:
    """The first layer of the stock model that the model lacks or has otherwise, in words."""
    own = dict(model.named_modules())
    for name, layer in stock.named_modules():
        if (wanted := _outline(layer)) and (name not in own or (name and type(own[name]) is not type(layer))):
            return f"{name} is no layer of a stock {type(stock).__name__}"
        for part in wanted:
            if (found := _outline(own[name]).get(part, wanted[part])) != wanted[part]:
                return f"{name}.{part} is {found}, where the config gives {wanted[part]}"
    return None


def _outline(layer: nn.Module) -> dict[str, Any]:
    """A layer's shapes, and any scale of attention, which may depend on the block's number."""
    shapes = {name: [*each.shape] for name, each in own_tensors(layer) if isinstance(each, nn.Parameter)}
    return shapes | {name: vars(layer)[name] for name in ["scaling"] if name in vars(layer)}
