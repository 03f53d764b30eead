"""Stating a pruned Hugging Face model in its config, from which `from_pretrained` builds it again.

The config's new values are read off the first block. Whether they state the model is then tried, not assumed.
"""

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
_MLP_WIDTHS = ("intermediate_size", "n_inner", "hidden_dim", "ffn_dim")
_REMEDY = (
    "Prune a transformer with `uniform: true`, which keeps to what its config can state. Or store this model "
    "with prunetune.save_pruned, or export it to a file."
)


def config_of(model: nn.Module) -> Any:
    """The model's config if it is one of transformers' models, and otherwise None."""
    is_theirs = any(base.__module__ == "transformers.modeling_utils" for base in type(model).__mro__)
    return model.config if is_theirs else None


def lists_by_block(config: Any) -> dict[str, list[Any]]:
    """The config's lists with an entry for each block, such as the kinds of attention."""
    lists = {key: each for key, each in vars(config).items() if isinstance(each, list) and "layer" in key}
    return {key: each for key, each in lists.items() if len(each) == getattr(config, _DEPTH, None)}


def why_unstated(model: nn.Module) -> str | None:
    """Why no config states the model, in words. None if one does."""
    return _stating(model)[1]


def settle_config(model: nn.Module) -> None:
    """Let the config state the model. If none can, let `save_pretrained` say so, and write nothing."""
    if (config := config_of(model)) is None:
        return
    vars(model).pop("save_pretrained", None)
    changes, problem = _stating(model)
    for key, value in changes.items():
        setattr(config, key, value)
    if problem:
        vars(model)["save_pretrained"] = _Refusal(problem)


def require_stated(model: nn.Module) -> None:
    if problem := why_unstated(model):
        _Refusal(problem)()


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


def _stating(model: nn.Module) -> tuple[dict[str, Any], str | None]:
    """The changes that the config gets, and why the model differs from what it then builds, if it does."""
    try:
        as_written = _empty(model, {})
    except Exception:  # The user's own class may need more than a config, and then loads in its own way.
        return {}, None
    if not (problem := _difference(model, as_written)) or not (stacks := lists_of_blocks(as_written)):
        return {}, problem
    config, before = config_of(model), [*as_written.get_submodule(stacks[0]).children()]
    blocks = [*dict(model.named_modules()).get(stacks[0], nn.Identity()).children()]
    depth: dict[str, Any] = {}  # The model's own code reads this, so it is set in any case.
    if len(blocks) < len(before) == getattr(config, _DEPTH, None):
        depth = {key: each[: len(blocks)] for key, each in lists_by_block(config).items()} | {
            _DEPTH: len(blocks)
        }
    try:
        problem = _difference(model, _empty(model, changes := depth | _widths(config, blocks[0])))
    except Exception as error:  # A config has rules of its own.
        return depth, f"{problem}, and refuses a change ({first_line(error.__cause__ or error)})"
    return (depth, problem) if problem else (changes, None)


def _widths(config: Any, block: nn.Module) -> dict[str, int]:
    *_, last = weighted_layers(block).values()
    found = {key: unit_rows(last).shape[1] for key in _MLP_WIDTHS if key in vars(config)}
    attention: Any
    for attention in block.modules():
        if all(hasattr(attention, name) for name in ("q_proj", "k_proj", "head_dim")):
            size = attention.head_dim
            heads = {"num_attention_heads": attention.q_proj, "num_key_value_heads": attention.k_proj}
            counts = {key: len(each.weight) // size for key, each in heads.items() if hasattr(config, key)}
            found |= (
                counts | {"head_dim": size}
                if counts["num_attention_heads"] != config.num_attention_heads
                else {}
            )
    return found


def _empty(model: nn.Module, changes: dict[str, Any]) -> nn.Module:
    """The model that the changed config builds, with no values."""
    config = config_of(model)
    written = config.to_dict() | {config.attribute_map.get(key, key): value for key, value in changes.items()}
    with torch.device("meta"), torch.random.fork_rng([]):
        return type(model)(type(config).from_dict(written))


def _difference(model: nn.Module, stock: nn.Module) -> str | None:
    """The first way in which the model differs from a stock one, in words."""
    own, built = dict(model.named_modules()), dict(stock.named_modules())
    for name in own | built:
        if not (_outline(own.get(name)) or _outline(built.get(name))):
            continue
        if name not in own or name not in built or type(own[name]) is not type(built[name]):
            return f"{name} is no layer of a stock {type(model).__name__}"
        for part, wanted in _outline(built[name]).items():
            if (found := _outline(own[name]).get(part, wanted)) != wanted:
                return f"{name}.{part} is {found}, where the config gives {wanted}"
    return None


def _outline(layer: nn.Module | None) -> dict[str, Any]:
    """A layer's shapes, and any scale of attention, which may depend on the block's number."""
    if layer is None:
        return {}
    shapes = {name: [*each.shape] for name, each in own_tensors(layer) if isinstance(each, nn.Parameter)}
    return shapes | {name: vars(layer)[name] for name in ["scaling"] if name in vars(layer)}
