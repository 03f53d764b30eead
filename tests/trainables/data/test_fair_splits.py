"""Given weights are validated on samples that they have not seen, and lopsided classes get a fit metric."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from search_spaces.sections.data import DataSpec
from tests.support.helpers import task_from
from trainables.data.splitting import Source, make_dataset

NET = """
import pathlib, torch
from torch import nn

def build(loads=False):
    model = nn.Sequential(nn.Linear(2, 8), nn.ReLU(), nn.Linear(8, 2))
    if loads:
        model.load_state_dict(torch.load(pathlib.Path(__file__).with_name("net.pt")))
    return model
"""


def numbered(start, count, classes=2):
    return np.arange(start, start + count, dtype=np.float32)[:, None], np.arange(count) % classes


def numbers(data):
    return [set(split.inputs[:, 0].astype(int).tolist()) for split in data.splits.values()]


@given(st.integers(2, 60), st.integers(2, 10), st.sampled_from(["val", "test"]), st.integers(0, 9))
def test_the_one_held_out_set_is_halved_for_trained_weights(count, classes, name, seed):
    source = Source(numbered(0, 100, classes), **{name: numbered(100, count, classes)})
    data = make_dataset(source, DataSpec(path="a.npz", split_seed=seed), "classification", trained=True)
    train, val, test = numbers(data)
    assert train == {*range(100)} and val and test and sorted([*val, *test]) == [*range(100, 100 + count)]
    assert abs(len(val) - len(test)) <= classes + 1 and data.cut_from_training == ()


@pytest.mark.parametrize(("fraction", "trained", "count"), [(0.2, True, 20), (None, False, 10)])
def test_an_explicit_fraction_or_an_untrained_model_cuts_from_the_training_data(fraction, trained, count):
    source, spec = Source(numbered(0, 100), numbered(100, 40)), DataSpec(path="a.npz", val_fraction=fraction)
    _, val, test = numbers(make_dataset(source, spec, "classification", trained))
    assert len(val) == count and max(val) < 100 and len(test) == 40


@pytest.fixture
def study(tmp_path):
    (tmp_path / "net.py").write_text(NET)
    exec(NET, names := {})
    torch.save(names["build"]().state_dict(), tmp_path / "net.pt")

    def task(labels, parts=("",), model=None, **changes):
        generator = np.random.default_rng(0)
        arrays = {f"y{part}": labels for part in parts}
        np.savez(
            tmp_path / "a.npz",
            **arrays,
            **{f"x{part}": generator.normal(size=(len(labels), 2)) for part in parts},
        )
        model = {"factory": f"{tmp_path}/net.py:build"} | (model or {})
        return task_from(model=model, data={"path": str(tmp_path / "a.npz")}, **changes)

    return task


def test_a_factory_that_loads_its_own_weights_is_validated_on_held_out_data_too(study):
    labels, parts = np.arange(200) % 2, ("_train", "_test")
    assert len(study(labels, parts, {"args": {"loads": True}}).data.val) == 100
    assert len(study(labels, parts).data.val) == 20


def test_with_only_one_set_the_results_say_when_they_are_fair(study, tmp_path):
    caution, *_ = study(np.arange(200) % 2, model={"weights": str(tmp_path / "net.pt")}).data.cautions
    assert "validation and test samples" in caution and "fair only if" in caution
    assert study(np.arange(200) % 2).data.cautions == ()


@pytest.mark.parametrize(
    ("counts", "asked", "metric", "words"),
    [
        ((990, 10), None, "balanced_accuracy", "ranked by balanced accuracy"),
        ((200, 800), None, "balanced_accuracy", "80.0% of the training samples are '1'"),
        ((490, 490, 20), None, "balanced_accuracy", "lopsided"),
        ((990, 10), "accuracy", "accuracy", "`metric: balanced_accuracy`"),
        ((650, 350), None, "accuracy", None),
    ],
)
def test_lopsided_classes_are_ranked_by_balanced_accuracy(study, counts, asked, metric, words):
    task = study(np.repeat(range(len(counts)), counts), metric=asked)
    said = [note for note in task.notes if "lopsided" in note]
    assert task.objective.metric.name == metric and (words in said[0] if words else not said)


@pytest.mark.parametrize(("spread", "metric"), [(2, "rmse"), (1000, "r2")])
def test_targets_of_unlike_spreads_are_ranked_by_r2(spread, metric, tmp_path):
    x = np.random.default_rng(0).normal(size=(100, 2))
    np.savez(tmp_path / "a.npz", x=x, y=x * [1, spread])
    task = task_from(task="regression", data={"path": str(tmp_path / "a.npz")})
    assert task.objective.metric.name == metric and any("R²" in note for note in task.notes) == (
        metric == "r2"
    )
