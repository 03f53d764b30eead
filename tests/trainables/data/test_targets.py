"""Regression targets, and samples with several inputs."""

import numpy as np
import pytest
import torch

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from tests.support.helpers import own_task_code, task_from
from tests.support.own_tasks import Listed, fusion_arrays
from trainables.data.holding_out import hold_out
from trainables.data.sources.loading import load_data
from trainables.data.sources.torch.prune_data import read_given
from trainables.runtime.batches import joined

X = np.random.default_rng(0).integers(100, size=(60, 2)) / 4
Y = np.column_stack([1000.5 + X[:, 0], -X[:, 1]])
TABLE = "price,a,b,area m²\n" + "".join(f"{y[0]},{x[0]},{x[1]},{y[1]}\n" for x, y in zip(X, Y, strict=True))
FACTORY = """
import numpy, torch
def load(path):
    stored = numpy.load(path)
    return torch.utils.data.TensorDataset(torch.tensor(stored["x"]), torch.tensor(stored["y"]))
"""


def table(folder, content=TABLE, task="regression", **keys):
    (folder / "t.csv").write_text(content, "utf-8")
    return load_data(DataSpec(**{"path": str(folder / "t.csv"), "target": ["price", "area m²"]} | keys), task)


@pytest.mark.parametrize("columns", [1, 2])
def test_a_table_arrays_and_a_dataset_give_the_same_regression_data(columns, tmp_path):
    np.savez(path := str(tmp_path / "a.npz"), x=X, y=Y if columns == 2 else Y[:, 0])
    (tmp_path / "data.py").write_text(FACTORY)
    keys = {} if columns == 2 else {"target": "price", "drop": "area m²"}
    sources = [
        table(tmp_path, **keys),
        table(tmp_path, TABLE.replace(",", ";").replace(".", ","), **keys),
        load_data(DataSpec(path=path), "regression"),
        load_data(
            DataSpec(factory=f"{tmp_path}/data.py:load", args={"path": path}, normalize="standard"),
            "regression",
        ),
    ]
    assert len({data.fingerprint for data in sources}) == 1
    assert sources[0].target_names == ("price", "area m²")[:columns] and sources[0].class_names == ()
    assert [len(split) for split in sources[0].splits.values()] == [43, 5, 12]
    for split in sources[0].splits.values():
        assert (
            split.targets.shape[1] == columns and (split.targets[:, 0] == 1000.5 + split.inputs[:, 0]).all()
        )


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        (TABLE.replace(f"\n{Y[0, 0]},", "\ndear,", 1), {}, "'dear' is not a number"),
        (TABLE, {"target": ["price", "area"]}, "Did you mean 'area m²'"),
        (
            "a,y\n" + "".join(f"{n},{n}\n" for n in range(50)),
            {"target": "y", "task": "classification"},
            "task: regression",
        ),
        ("a,y\n1,2\n3,4", {"target": "y"}, r"the data \(2 samples\) is too small"),
    ],
    ids=range(4),
)
def test_a_faulty_target_names_the_cause(content, keys, words, tmp_path):
    with pytest.raises(InputError, match=words):
        table(tmp_path, content, **keys)


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (np.where(X[:, 0] > 9, np.nan, 1), "holds NaN"),
        (np.ones(60), "the same in every training sample"),
        (np.ones((60, 2, 2)), "see prunetune.Objective"),
        (np.array(["a", "b"] * 30), "must be an array of numbers"),
    ],
)
def test_faulty_regression_arrays_name_the_cause(y, words, tmp_path):
    np.savez(tmp_path / "a.npz", x=X, y=y)
    with pytest.raises(InputError, match=words):
        task_from(task="regression", data={"path": tmp_path / "a.npz"})


def test_targets_of_unlike_spread_get_a_note(tmp_path):
    np.savez(tmp_path / "a.npz", x=X, y=Y * [1, 100])
    study = {"task": "regression", "data": {"path": tmp_path / "a.npz"}}
    assert "so it decides the ranking" in task_from(**study, metric="rmse").notes[0]


@pytest.mark.parametrize(
    ("model", "form"),
    [*(("Fusion", form) for form in ("flat", "tuple", "dict", "one dict")), ("PackedFusion", "dict")],
)
def test_each_of_several_inputs_reaches_the_model_with_its_type_and_its_label(model, form):
    task = task_from(model=own_task_code(model, lazy=True), data=own_task_code("fusion_data", form=form))
    inputs, labels = joined([batch for split in task.data.splits.values() for batch in split.batches()])
    inputs = inputs[0] if model == "PackedFusion" else inputs
    picture, word = (inputs["picture"], inputs["word"]) if "dict" in form else inputs
    order, original = picture[:, 0, 0, 0].argsort(), fusion_arrays()
    for found, given in zip((picture, word, labels), original, strict=True):
        torch.testing.assert_close(found[order], given[original[0][:, 0, 0, 0].argsort()], rtol=0, atol=0)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model": "mlp"}, "mlp takes one tensor, and the data gives several"),
        ({"model": own_task_code("TwoHeads")}, "cannot take a batch of the data, of shape 4x1x5x5 and 4"),
        ({"train": {"flip": True}}, "as a model's only input"),
        (
            {"data": own_task_code("fusion_data", form="flat") | {"normalize": "unit"}},
            "Normalise them in the factory",
        ),
    ],
)
def test_what_does_not_go_with_several_inputs_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        task_from(
            **{"model": own_task_code("Fusion"), "data": own_task_code("fusion_data", form="flat")} | changes
        )


@pytest.mark.parametrize(
    ("sample", "words"),
    [
        (lambda row: ("a.png", 1), "input is 'a.png'"),
        (lambda row: {"x": torch.ones(2), "file": "a.png", "label": 1}, "'a.png' is not numbers"),
        (lambda row: ((torch.ones(2), torch.ones(1 + row)), 0), "sample 1 of the data has the shape"),
    ],
)
def test_a_faulty_sample_names_the_cause(sample, words):
    with pytest.raises(InputError, match=words):
        read_given(Listed(map(sample, range(9))), "classification")


def test_each_of_many_classes_gives_up_its_first_rows_in_the_seeds_order():
    labels = np.random.default_rng(0).permutation(np.repeat(np.arange(1, 300), 5))  # Class 0 has no samples.
    _, (held, _) = hold_out((np.arange(len(labels)), labels), 0.4, 7, "data", [*map(str, range(300))])
    shuffled = np.random.RandomState(7).permutation(len(labels))
    assert set(held) == {row for label in range(300) for row in shuffled[labels[shuffled] == label][:2]}
