"""SmolLM2-135M with no training: perplexity, time, memory and the speed of `generate`.

It reads wikitext-2/validation.txt and test.txt in PRUNETUNE_DATA. Perplexity is by transformers' own loss in
float32, for a folder that `save_pretrained` wrote.
"""

import math
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import prunetune
from benchmarks.harness import Effort, Finding, in_turns
from benchmarks.processes import peak_gigabytes, run_python

_NAME = "HuggingFaceTB/SmolLM2-135M"
_SHARE_OF_THE_BLOCKS = 0.75
_TOKENS, _TEST_WINDOWS = 512, 48
_FOR_PATTERNS = 64  # Both sides calibrate on so many windows.
_PROMPT, _NEW_TOKENS = 32, 64
_SETTINGS: dict[str, dict[str, Any]] = {
    "widths": {},
    "widths, 128 windows": {"calibration": 128},
    "depth, 128 windows": {"depth": "only", "calibration": 128},
    "2:4": {"pattern": "2:4", "calibration": _FOR_PATTERNS},
}


@dataclass(frozen=True)
class _Pruned:
    folder: Path
    seconds: float
    gigabytes: float


def widths(effort: Effort) -> Iterator[Finding]:
    with _pruned("widths") as small:
        yield Finding("obs, 75% of the blocks: minutes", "", [small.seconds / 60], [], most=20, unit="min")
        yield Finding("Its peak memory", "", [small.gigabytes], [], most=4, unit="GB")
        yield from _against_dense("obs, widths", small.folder, effort, most=1.6)


def depth_against_widths(effort: Effort) -> Iterator[Finding]:
    for name in ("widths, 128 windows", "depth, 128 windows"):
        with _pruned(name) as small:
            yield Finding(f"obs, {name}: minutes", "", [small.seconds / 60], [], unit="min")
            yield Finding("Its peak memory", "", [small.gigabytes], [], unit="GB")
            yield from _against_dense(f"obs, {name}", small.folder, effort)


def against_wanda(effort: Effort) -> Iterator[Finding]:
    with _pruned("2:4") as small:
        ours, theirs = _perplexity(_loaded(small.folder)), _perplexity(_wanda(_loaded(_NAME)))
    yield Finding("obs, 2:4: perplexity", "Wanda's score", [ours], [theirs], most=1, unit="")


def _against_dense(work: str, folder: Path, effort: Effort, most: float | None = None) -> Iterator[Finding]:
    small = _loaded(folder)
    sizes = f"{small.config.num_hidden_layers} blocks, MLPs of {small.config.intermediate_size}"
    scores = [_perplexity(small)], [_perplexity(_loaded(_NAME))]
    yield Finding(f"{work} ({sizes}): perplexity", "Dense", *scores, most=most, unit="")
    models = {"ours": _loaded(folder, "auto"), "dense": _loaded(_NAME, "auto")}
    lengths = {"min_new_tokens": _NEW_TOKENS, "max_new_tokens": _NEW_TOKENS, "pad_token_id": 0}
    sides = {
        name: partial(each.generate, _windows("test")[:1, :_PROMPT], **lengths)
        for name, each in models.items()
    }
    seconds, _ = in_turns(effort.in_pairs(), **sides)
    speeds = ([_NEW_TOKENS / each for each in seconds[name]] for name in models)
    yield Finding(
        f"{work}: tokens a second in generate", "Dense", next(speeds), next(speeds), unit="", paired=True
    )


@contextmanager
def _pruned(name: str) -> Iterator[_Pruned]:
    """Prune in a process of its own, which is timed from its start to the written folder."""
    with tempfile.TemporaryDirectory() as home:
        started, ran = time.time(), run_python("-m", __name__, name, folder=Path(home))
        yield _Pruned(Path(home, "small"), ran.ended - started, float(ran.output.split()[-1]))


def _loaded(place: Any, dtype: Any = torch.float32) -> Any:
    from transformers import AutoModelForCausalLM

    return AutoModelForCausalLM.from_pretrained(place, dtype=dtype)


def _text(split: str) -> Path:
    return Path(os.environ["PRUNETUNE_DATA"], "wikitext-2", f"{split}.txt")


@cache
def _windows(split: str) -> Tensor:
    from transformers import AutoTokenizer

    tokens = AutoTokenizer.from_pretrained(_NAME)(_text(split).read_text("utf-8"), verbose=False).input_ids
    return torch.tensor(tokens[: len(tokens) // _TOKENS * _TOKENS]).view(-1, _TOKENS)


def _spaced(split: str, count: int) -> Tensor:
    return _windows(split)[torch.linspace(0, len(_windows(split)) - 1, count).long()]


@torch.no_grad()
def _perplexity(model: Any) -> float:
    losses = [float(model(each, labels=each).loss) for each in _spaced("test", _TEST_WINDOWS).split(1)]
    return math.exp(sum(losses) / len(losses))


@torch.no_grad()
def _wanda(model: Any) -> Any:
    """Sun et al.'s 2:4 masks, by |w| times its input's norm. A block gets what the masked ones give."""
    streams = [*model.model.embed_tokens(_spaced("validation", _FOR_PATTERNS)).split(1)]
    positions = {"position_embeddings": model.model.rotary_emb(streams[0], torch.arange(_TOKENS)[None])}
    squares: dict[nn.Module, Tensor] = {}

    def note(layer: nn.Module, inputs: tuple[Tensor]) -> None:
        squares[layer] = squares.get(layer, 0) + inputs[0][0].float().square().sum(dim=0)

    for block in model.model.layers:
        layers = [each for each in block.modules() if isinstance(each, nn.Linear)]
        hooks = [each.register_forward_pre_hook(note) for each in layers]
        with torch.autocast("cpu", torch.bfloat16, cache_enabled=False):  # The checkpoint's type.
            for stream in streams:
                block(stream, **positions)
            for layer, hook in zip(layers, hooks, strict=True):
                hook.remove()
                scores = (layer.weight.abs() * squares.pop(layer).sqrt()).view(-1, 4)
                layer.weight.view(-1, 4).scatter_(1, scores.argsort(dim=1)[:, :2], 0)
            streams = [block(stream, **positions) for stream in streams]
    return model


def _prune(name: str) -> None:
    model = _loaded(_NAME, "auto")
    everything, blocks = (
        sum(each.numel() for each in part.parameters()) for part in (model, model.model.layers)
    )
    keep = 1 - (1 - _SHARE_OF_THE_BLOCKS) * blocks / everything
    small: Any = prunetune.prune(model, "obs", keep, _text("validation"), task="language", **_SETTINGS[name])
    small.save_pretrained("small")
    print(prunetune.summarize(small), peak_gigabytes())


if __name__ == "__main__":
    _prune(sys.argv[1])
