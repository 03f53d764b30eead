"""A script that loads a folder with transformers alone: python -P folder_check.py FOLDER CLASS PROBES.

It prints, as JSON, how far the outputs are from those in PROBES, and exits with a message if anything fails.
"""

import json
import sys
from pathlib import Path
from typing import Any

import torch
import transformers
from safetensors.torch import load_file

_NEW_TOKENS = 4


def relative_gap(found: torch.Tensor, wanted: torch.Tensor) -> float:
    return float((found.double() - wanted.double()).norm() / wanted.double().norm())


@torch.no_grad()
def check(folder: Path, class_name: str, probes: dict[str, torch.Tensor]) -> dict[str, Any]:
    model, report = getattr(transformers, class_name).from_pretrained(
        folder, trust_remote_code=False, use_kernels=False, output_loading_info=True
    )
    if problems := {kind: sorted(map(str, keys))[:3] for kind, keys in report.items() if keys}:
        sys.exit(f"its weights do not fit its config: {problems}")
    if (folder / "tokenizer_config.json").is_file():
        transformers.AutoTokenizer.from_pretrained(folder, trust_remote_code=False)
    wanted = probes.pop("logits")
    logits = (model(probes["input"]) if "input" in probes else model(**probes)).logits
    found: dict[str, Any] = {
        "largest": float((logits.double() - wanted.double()).abs().max()),
        "gaps": [relative_gap(logits, wanted)],
    }
    if class_name == "AutoModelForCausalLM":
        found["gaps"] = [*found["gaps"], _gap_of_the_cache(model, probes["input"][:1, :2])]
    return found


def _gap_of_the_cache(model: Any, prompt: torch.Tensor) -> float:
    """How far the logits of `generate` with its cache are from those of one pass over the same tokens."""
    lengths = {"min_new_tokens": _NEW_TOKENS, "max_new_tokens": _NEW_TOKENS}
    kept = {"return_dict_in_generate": True, "output_logits": True}
    made = model.generate(
        prompt, attention_mask=torch.ones_like(prompt), use_cache=True, num_beams=1, **lengths, **kept
    )
    at_once = model(made.sequences[:, :-1], use_cache=False).logits[:, prompt.shape[1] - 1 :]
    return relative_gap(torch.stack(made.logits, dim=1), at_once)


if __name__ == "__main__":
    # With None in their place, importing either package fails.
    sys.modules.update(dict.fromkeys(["prunetune", "trainables"]))  # type: ignore[arg-type]
    print(json.dumps(check(Path(sys.argv[1]), sys.argv[2], load_file(sys.argv[3]))))
