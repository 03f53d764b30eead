"""Checking that a model is a causal language model that can be pruned, and reading what tokens it takes."""

import re
from typing import Any

from torch import Tensor, nn

from search_spaces.errors import InputError
from trainables.data.dataset import Dataset
from trainables.layers.stack import find_stack
from trainables.models.adapting.adoption import outputs_of
from trainables.objectives.language import Language
from trainables.runtime.batches import are_close

_COUNTS_EXPERTS = re.compile(r"(moe_)?(num|n)_(local_|routed_)?experts")


def refuse_experts(config: dict[str, Any]) -> None:
    """Refuse a mixture of experts, by the keys of its Hugging Face config."""
    for key, value in config.items():
        if isinstance(value, dict):
            refuse_experts(value)
        elif _COUNTS_EXPERTS.fullmatch(str(key)) and isinstance(value, int) and value > 1:
            raise InputError(
                f"model: it is a mixture of {value} experts, which cannot be pruned: each expert sees too "
                "few of the calibration's tokens, and the router must follow every cut. Use a dense model."
            )


def language_objective(model: nn.Module, data: Dataset) -> Language:
    example = data.example()
    logits = outputs_of(model, example)
    if not isinstance(logits, Tensor) or logits.dim() != 3 or logits.shape[:2] != example.shape:
        raise InputError(
            "model: for `task: language` it must give logits for each token. Load it with "
            "AutoModelForCausalLM."
        )
    if (highest := max(int(split.targets.max()) for split in data.splits.values())) >= logits.shape[2]:  # type: ignore[union-attr]
        raise InputError(
            f"model: it scores {logits.shape[2]:,} tokens, and the data has the token {highest:,}. Load "
            "it with AutoModelForCausalLM, and use its own tokenizer."
        )
    other_end = example.clone()
    other_end[:, -1] = (example[:, -1] + 1) % logits.shape[2]
    if not are_close(outputs_of(model, other_end)[:, :-1], logits[:, :-1], 1e-4):
        raise InputError(
            "model: its predictions see the tokens that follow, so it has no perplexity. Use a causal model, "
            "such as Llama, Qwen2 or GPT-2."
        )
    if (stack := find_stack(model, example)) is None:
        raise InputError(
            "model: for `task: language` it needs a ModuleList of like blocks, each of which takes what the "
            "one before gives. For any other model, make `task` a prunetune.Objective."
        )
    return Language(stack)
