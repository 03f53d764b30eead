"""Causal language models of a few small blocks, built from configs, and a made-up language for them."""

import functools

import numpy as np
import torch

from search_spaces.folders import cache_folder

WORDS = [f"w{number}" for number in range(38)]
VOCABULARY = ["<end>", "<unknown>", *WORDS]
WIDTH, HIDDEN, DEPTH, LENGTH = 32, 64, 4, 32
CHAT_TEMPLATE = "{% for each in messages %}{{ each['content'] }} <end> {% endfor %}"

_GATED = {
    "hidden_size": WIDTH,
    "intermediate_size": HIDDEN,
    "num_hidden_layers": DEPTH,
    "max_position_embeddings": 64,
}
SIZES = {
    "llama": _GATED | {"num_attention_heads": 8, "num_key_value_heads": 4, "tie_word_embeddings": True},
    "qwen2": _GATED | {"num_attention_heads": 8, "num_key_value_heads": 2},
    "gpt2": {"n_embd": WIDTH, "n_inner": HIDDEN, "n_layer": DEPTH, "n_head": 4, "n_positions": 64},
}
KINDS = [*SIZES]


def random_model(kind="llama", **changes):
    import transformers

    sizes = SIZES.get(kind, SIZES["qwen2"]) | {
        "vocab_size": len(VOCABULARY),
        "bos_token_id": 0,
        "eos_token_id": 0,
    }
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **sizes | {"initializer_range": 0.1} | changes)
    return transformers.AutoModelForCausalLM.from_config(config).eval()


def windows(count, seed=0, length=LENGTH):
    """Each word is one of two that the word before it allows, or else repeats the last but one."""
    generator, allowed = (
        np.random.default_rng(seed),
        np.random.default_rng(0).integers(len(WORDS), size=(len(WORDS), 2)),
    )
    rows = generator.integers(len(WORDS), size=(count, length))
    for place in range(2, length):
        choices = np.column_stack([allowed[rows[:, place - 1]], rows[:, place - 2]])
        rows[:, place] = choices[np.arange(count), generator.integers(3, size=count)]
    return torch.from_numpy(rows + 2)


def text(count, seed=0):
    return "".join(
        " ".join(VOCABULARY[token] for token in row) + "\n" for row in windows(count, seed).tolist()
    )


def tokenizer():
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import PreTrainedTokenizerFast

    own = Tokenizer(models.WordLevel({word: n for n, word in enumerate(VOCABULARY)}, "<unknown>"))
    own.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return PreTrainedTokenizerFast(tokenizer_object=own, eos_token="<end>", chat_template=CHAT_TEMPLATE)


@functools.cache
def saved_model(kind="llama"):
    """A folder with a trained model and generation settings. Only Llama has a tokenizer."""
    model, folder = random_model(kind), cache_folder() / f"tiny-{kind}-lm"
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    with torch.enable_grad():
        for batch in windows(1280, seed=9).split(16):
            model(batch, labels=batch).loss.backward()
            optimizer.step()
            optimizer.zero_grad()
    model.generation_config.repetition_penalty = 1.25
    model.save_pretrained(folder)
    if kind == "llama":
        tokenizer().save_pretrained(folder)
    return folder


def trained_model(kind="llama", **options):
    from transformers import AutoModelForCausalLM

    return AutoModelForCausalLM.from_pretrained(saved_model(kind), **options)


@torch.no_grad()
def perplexity(model, tokens=None):
    """By transformers' own loss."""
    tokens = windows(32, seed=5) if tokens is None else tokens
    return float(model(tokens, labels=tokens).loss.exp())


def language_study(folder, kind="llama", **changes):
    """Llama reads text files, and the others get their tokens."""
    suffix = ".txt" if kind == "llama" else ".npy"
    files = {"path": folder / f"train{suffix}", "test": folder / f"test{suffix}"}
    for seed, (file, count) in enumerate(zip(files.values(), (60, 12), strict=True)):
        if kind == "llama":
            file.write_text(text(count, seed), "utf-8")
        else:
            np.save(file, windows(count, seed))
    data = {key: str(file) for key, file in files.items()} | {"max_length": LENGTH}
    study = {"task": "language", "model": f"hf/{saved_model(kind)}", "data": data, "seeds": [0]}
    return study | {"train": {"batch_size": 8, "lr": 0.001}, "effort": "own"} | changes
