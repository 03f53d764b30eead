"""The memory and time of `obs` on generated Llamas in bfloat16, whose depths are one to ten."""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

import prunetune
from benchmarks.harness import Effort, Finding
from benchmarks.processes import peak_gigabytes, run_python

_SIZES = {
    "vocab_size": 2048,
    "hidden_size": 768,
    "intermediate_size": 2048,
    "num_attention_heads": 12,
    "num_key_value_heads": 4,
}
_DEPTHS = (3, 30)
_WINDOWS, _TOKENS = 18, 128
_SETTINGS: dict[str, dict[str, Any]] = {"widths": {"keep": 0.75}, "2:4": {"pattern": "2:4"}}


def tenfold(effort: Effort) -> Iterator[Finding]:
    for name in _SETTINGS:
        shallow, deep = (_measured(depth, name) for depth in _DEPTHS)
        for depth, each in zip(_DEPTHS, (shallow, deep), strict=True):
            work = f"obs, {name}, {depth} blocks: peak memory, the model's own included"
            yield Finding(work, "The model's bytes", [each["peak"]], [each["model"]], unit="GB")
        # One block's statistics and the activations are the same at any depth, so they cancel here.
        peak, model = (deep[key] - shallow[key] for key in ("peak", "model"))
        yield Finding(
            "Its growth from the one to the other", "The model's", [peak], [model], most=2.5, unit="GB"
        )
        work = f"obs, {name}, {_DEPTHS[1]} blocks"
        yield Finding(work, f"{_DEPTHS[0]} blocks", [deep["seconds"]], [shallow["seconds"]], most=11)


def _measured(depth: int, name: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as home:
        return json.loads(run_python("-m", __name__, depth, name, folder=Path(home)).output.splitlines()[-1])


def _pruned(depth: int, name: str, **sizes: int) -> dict[str, float]:
    from transformers import AutoModelForCausalLM, LlamaConfig

    config = LlamaConfig(num_hidden_layers=depth, **_SIZES | sizes)
    model = AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    windows, started = torch.randint(config.vocab_size, (_WINDOWS, _TOKENS)), time.perf_counter()
    small = prunetune.prune(model, "obs", data=windows, task="language", scope="optimal", **_SETTINGS[name])
    small.save_pretrained("small", max_shard_size="100MB")  # type: ignore[operator]
    return {
        "seconds": time.perf_counter() - started,
        "model": sum(each.nbytes for each in model.parameters()) / 1e9,
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    _pruned(
        2, sys.argv[2], vocab_size=64, hidden_size=48, intermediate_size=64
    )  # The libraries' own memory is not counted.
    before = peak_gigabytes()
    print(json.dumps(_pruned(int(sys.argv[1]), sys.argv[2]) | {"peak": peak_gigabytes() - before}))
