"""Texts from files as people save them, and batches of tokens."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from tests.support.tiny_transformers import reviews, tokenizer, write_json_lines, write_tsv
from trainables.data.dataset import Split
from trainables.data.sources.loading import Preprocessing, load_data
from trainables.data.sources.table.reading.files import read_table
from trainables.data.sources.text.tokenizing import Tokenizer
from trainables.data.tokens import Tokens

TEXTS, LABELS = reviews(60)
FRAME = pd.DataFrame({"sentence": TEXTS, "label": LABELS})


def load(path, longest=32, task="classification", **keys):
    (own := tokenizer()).model_max_length = longest
    spec = DataSpec(**{"path": str(path), "text": "sentence", "target": "label"} | keys)
    return load_data(spec, task, trained=True, models_own=Preprocessing(Tokenizer(own)))


SAVERS = {
    "quoted.tsv": lambda path: FRAME.to_csv(path, sep="\t", index=False),
    "plain.csv": lambda path: FRAME.to_csv(path),
    "excel.csv": lambda path: FRAME.to_csv(path, sep=";", encoding="utf-8-sig", lineterminator="\r\n"),
    "all quoted.txt": lambda path: FRAME.to_csv(path, quoting=csv.QUOTE_ALL, encoding="utf-16"),
    "lines.csv": lambda path: FRAME.replace(" ", "\n", regex=True).to_csv(path),
    "pandas.jsonl": lambda path: FRAME.assign(extra=[[1]] * 60).to_json(path, orient="records", lines=True),
}


@pytest.mark.parametrize("name", SAVERS)
def test_each_way_of_saving_gives_the_same_data(name, tmp_path):
    SAVERS[name](tmp_path / name)
    assert load(tmp_path / name).fingerprint == load(write_tsv(tmp_path / "unquoted.tsv", 60)).fingerprint


def texts_in(path):
    return read_table(DataSpec(path=str(path), target="label", text="text")).columns["text"].to_pylist()


@given(st.lists(st.text('a ",', min_size=1, max_size=6).map(str.strip).filter(bool), min_size=1, max_size=6))
def test_quotes_never_merge_or_lose_rows(tmp_path_factory, texts):
    path, texts = tmp_path_factory.getbasetemp() / "quotes.tsv", ['he said "no', *texts]
    path.write_text("text\tlabel\n" + "".join(f"{text}\t1\n" for text in texts))
    assert texts_in(path) == texts
    pd.DataFrame({"text": texts, "label": 1}).to_csv(path, sep="\t", index=False)
    assert texts_in(path) == texts


def test_a_quoted_text_may_look_like_two_rows(tmp_path):
    (path := tmp_path / "a.csv").write_text('text,label\n"fine, warm\nand lovely",1\n')
    assert texts_in(path) == ["fine, warm\nand lovely"]


def test_a_test_file_is_the_test_split_and_a_pair_is_tokenised_as_one(tmp_path):
    rows = [{"a": text, "b": "the film", "label": label} for text, label in zip(TEXTS, LABELS, strict=True)]
    test = write_json_lines(tmp_path / "test.jsonl", rows[:7])
    data = load(
        write_json_lines(tmp_path / "train.jsonl", rows[7:]),
        text=["a", "B"],
        test=str(test),
        val_fraction=0.1,
    )
    inputs, labels = data.test.take(np.arange(7))
    wanted = tokenizer()(TEXTS[:7], ["the film"] * 7, padding=True, return_tensors="pt")
    assert labels.tolist() == LABELS[:7] and len(data.train) + len(data.val) == 53
    for name, values in wanted.items():
        assert torch.equal(inputs[name][:, : values.shape[1]], values)


def test_it_says_how_many_texts_were_cut_short_and_which_columns_are_left_out(tmp_path):
    FRAME.assign(author="x").to_csv(path := tmp_path / "texts.csv", index=False)
    data, too_long = load(path, longest=12), sum(len(text.split()) > 10 for text in TEXTS)
    assert f"{too_long} of the 60 texts were cut short, at 12 tokens." in data.notes
    assert any("left out: author" in note for note in data.notes)
    ids = data.train.take(np.arange(len(data.train)))[0]["input_ids"]
    assert ids.shape[1] == 12 and (ids == tokenizer().sep_token_id).sum(dim=1).eq(1).all()


@pytest.mark.parametrize(
    ("name", "content", "keys", "message"),
    [
        ("a.tsv", "sentense\tlabel\nfine\t1\n", {}, "data.text: in .*, unknown column 'sentence'. Did"),
        ("a.tsv", "sentence\tlabel\nfine\t1\n \t0\n", {}, "line 3, column 'sentence': the text is empty"),
        ("a.tsv", "sentence\tlabel\nfine\t\n", {}, "no target, as in line 2, column 'label'"),
        ("a.tsv", "sentence\tlabel\nfine\t1\n", {"text": "label"}, "is the target too"),
        ("a.tsv", "sentence\tsentence\tlabel\na\tb\t1\n", {}, "2 columns called 'sentence'"),
        ("a.csv", 'sentence,label\n"fine,1\n"a, b",0\n', {}, "line 2: a quote is not closed"),
        ("a.jsonl", '{"sentence": "a", "label": 1}\n{"label": 0}', {}, "line 2, .* the text is empty"),
        ("a.jsonl", '{"sentence": ["a"], "label": 1}', {}, "line 1, column 'sentence': it holds several"),
        ("a.jsonl", '{"sentence": "a", "label": 1, "label": 0}', {}, "line 1: a key is repeated"),
        ("a.jsonl", '\n{"sentence": "a", ', {}, "line 2: .* one whole JSON object"),
        ("a.json", json.dumps([{"sentence": "a"}]), {}, "no list around"),
        pytest.param("a.jsonl", "[" * 100_000, {}, "nested too deeply", id="deep"),
        ("a.jsonl", "", {}, "has no rows"),
    ],
)
def test_a_bad_file_is_a_clear_error(name, content, keys, message, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        load(tmp_path / name, **keys)


def test_a_missing_test_file_is_named_by_its_key(tmp_path):
    with pytest.raises(InputError, match=r"data\.test: there is no file .*dev\.tsv"):
        load(write_tsv(tmp_path / "train.tsv", 60), test=str(tmp_path / "dev.tsv"))


def test_an_error_in_the_test_file_names_it(tmp_path):
    (test := tmp_path / "dev.tsv").write_text("text\tlabel\nfine\t1\n")
    with pytest.raises(InputError, match=r"in .*dev\.tsv, unknown column 'sentence'"):
        load(write_tsv(tmp_path / "train.tsv", 20), test=str(test))


def tokens_of(lengths):
    mask = np.arange(max(lengths)) < np.array(lengths)[:, None]
    return Tokens({"input_ids": mask * np.arange(len(mask))[:, None], "attention_mask": mask.astype(int)})


@given(st.lists(st.integers(1, 40), min_size=2, max_size=200), st.integers(2, 9), st.booleans())
def test_batches_hold_each_text_once_and_no_column_of_padding(lengths, size, shuffled):
    split, generator = Split(tokens_of(lengths), np.arange(len(lengths))), torch.Generator().manual_seed(0)
    batches = [*split.batches(size, generator if shuffled else None)]
    rows = torch.cat([targets for _, targets in batches])
    assert sorted(rows.tolist()) == [*range(len(lengths))] and len(batches) == split.batch_count(size)
    for inputs, targets in batches:
        assert torch.equal(inputs["input_ids"][:, 0], targets) and inputs["attention_mask"][:, -1].any()
        assert inputs["attention_mask"].sum(dim=1).tolist() == [lengths[row] for row in targets]
    assert shuffled or split.in_row_order(rows).tolist() == [*range(len(lengths))]
    parts = split.inputs.of_equal_work(np.arange(len(lengths)), size, generator)
    assert sorted(np.concatenate(parts)) == [*range(len(lengths))] and min(map(len, parts)) > 1
    example = split.typical(4)[0]["attention_mask"]
    assert example[0].all() and example.shape[1] == sorted(lengths)[len(lengths) // 2]


def test_an_epoch_has_little_padding():
    lengths = np.random.default_rng(0).integers(3, 60, 2000).tolist()
    batches = Split(tokens_of(lengths), np.arange(2000)).batches(32, torch.Generator().manual_seed(0))
    assert sum(inputs["input_ids"].numel() for inputs, _ in batches) < 1.1 * sum(lengths)


def test_calibration_draws_texts_by_the_square_of_their_length_and_none_twice():
    split = Split(tokens_of([2, 6] * 5000), np.arange(10_000))
    rows = split.calibration_rows(500, torch.Generator().manual_seed(0))
    assert len(set(rows)) == 500 and np.mean(rows % 2) == pytest.approx(36 / 40, abs=0.04)
