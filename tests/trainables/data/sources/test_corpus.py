"""From text, however it is saved, to windows in splits that share none of it."""

import gzip
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from search_spaces.errors import InputError
from search_spaces.reading.study_file import read_study
from search_spaces.sections.data import DataSpec
from tests.support.language_models import LENGTH, text, tokenizer, windows
from trainables.data.sources.text.corpus import Vocabulary, as_windows, load_corpus
from trainables.data.sources.text.tokenizing import Tokenizer
from trainables.data.windows import shares_text

LINES = text(40).splitlines()


@pytest.fixture(scope="module")
def vocabulary():
    return Vocabulary(lambda: Tokenizer(tokenizer()), 40, 64)


def loaded(vocabulary, path, content, **keys):
    path.write_bytes(content)
    return load_corpus(DataSpec(path=str(path), **{"max_length": LENGTH} | keys), vocabulary)


def tokens_of(data):
    return np.concatenate([data.train.inputs, data.val.inputs, data.test.inputs])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", text(40).encode()),
        ("a.md", text(40).replace("\n", "\r\n").encode("utf-8-sig")),
        ("a", text(40).rstrip().encode("utf-16")),
        ("a.txt.gz", gzip.compress(text(40).encode())),
    ],
    ids=["plain", "windows", "utf-16", "compressed"],
)
def test_a_text_file_is_cut_into_windows_in_order(vocabulary, tmp_path, name, content):
    data = loaded(vocabulary, tmp_path / name, content)
    assert np.array_equal(tokens_of(data), windows(40)) and [*map(len, data.splits.values())] == [32, 4, 4]


@pytest.mark.parametrize(
    ("name", "content", "keys"),
    [
        ("a.jsonl", "".join(json.dumps({"id": [1], "text": each}) + "\n" for each in ["", *LINES]), {}),
        ("a.csv", "Text\n" + "\n".join(LINES), {}),
        ("a.tsv", "id\tbody\n" + "".join(f"1\t{each}\n" for each in LINES), {"text": "body"}),
    ],
    ids=["lines", "one column", "named column"],
)
def test_the_texts_of_a_column_are_joined_by_the_token_that_ends_one(
    vocabulary, tmp_path, name, content, keys
):
    data = loaded(vocabulary, tmp_path / name, content.encode(), max_length=LENGTH + 1, **keys)
    assert np.array_equal(tokens_of(data), np.pad(windows(40), ((0, 0), (0, 1)))[:-1])


def test_each_window_begins_as_the_tokenizer_begins_a_text():
    from tokenizers.processors import TemplateProcessing

    (own := tokenizer()).bos_token = "<unknown>"
    own.backend_tokenizer.post_processor = TemplateProcessing(
        "<unknown> $A", special_tokens=[("<unknown>", 1)]
    )
    found = as_windows([text(3)], Vocabulary(lambda: Tokenizer(own)), LENGTH + 1)
    assert (found[:, 0] == 1).all() and np.array_equal(found[:, 1:], windows(3))


def test_padding_is_left_out():
    batch = {
        "input_ids": np.array([[5, 6, 0, 0], [7, 8, 9, 3]]),
        "attention_mask": np.array([[1, 1, 0, 0], [1] * 4]),
    }
    assert as_windows([batch], Vocabulary(), 3).tolist() == [[5, 6, 7], [8, 9, 3]]


def test_training_windows_with_held_out_text_are_left_out_even_at_another_offset(vocabulary, tmp_path):
    (tmp_path / "test.txt").write_text(text(8, seed=1))
    repeated = "w1 w2 w3 " + " ".join(text(8, seed=1).split()[:125]) + " "
    data = loaded(
        vocabulary,
        tmp_path / "a.txt",
        (repeated + text(40)).encode(),
        test=str(tmp_path / "test.txt"),
        max_length=64,
    )
    assert (
        np.array_equal(data.train.inputs[0], windows(40)[:2].flatten())
        and "2 training windows" in data.notes[0]
    )
    with pytest.raises(InputError, match="shares text"):
        loaded(vocabulary, tmp_path / "test.txt", text(8, seed=1).encode(), test=str(tmp_path / "test.txt"))


@given(st.integers(0, 2**32 - 1), st.integers(2, 45))
def test_shared_text_is_what_a_plain_search_finds(seed, length):
    generator, run = np.random.default_rng(seed), min(16, 1 << length.bit_length() - 1)
    source = generator.integers(3, size=120)
    own, others = (
        np.stack([source[n : n + length] for n in generator.integers(70, size=4)]) for _ in range(2)
    )

    def runs(row):
        return {tuple(row[n : n + run]) for n in range(length - run + 1)}

    known = set().union(*map(runs, others))
    assert shares_text(own, others).tolist() == [bool(runs(row) & known) for row in own]


def test_few_windows_are_spread_over_the_text(vocabulary, tmp_path):
    data = loaded(vocabulary, tmp_path / "a.txt", text(100).encode(), max_windows=2, train_fraction=0.25)
    assert np.array_equal(data.test.inputs, windows(100)[[90, 99]]) and len(data.train) == 20


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"w1 w2", "2 tokens, and one window takes 32"),
        (text(2).encode(), "too few to hold some out"),
        (b"caf\xe9 w1", "not UTF-8"),
    ],
    ids=["short", "two windows", "code page"],
)
def test_a_text_that_cannot_serve_is_refused(vocabulary, tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        loaded(vocabulary, tmp_path / "a.txt", content)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"task": "classification"}, "task: language"),
        ({"data": {"path": "a.txt", "target": "label"}}, r"data\.target: .* no use"),
        ({"data": "digits"}, "holds no text"),
        ({"model": "mlp"}, "no language model"),
        ({"metric": "accuracy"}, "choose from: perplexity"),
    ],
)
def test_a_study_that_mixes_tasks_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        read_study({"task": "language", "model": "hf/some/model", "data": {"path": "a.txt"}} | changes)
