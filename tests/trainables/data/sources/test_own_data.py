"""Arrays and Datasets."""

import numpy as np
import pytest
import torch

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from tests.support.helpers import run_trial, task_from
from tests.support.paper_data import write_classes
from trainables.data.sources.images import stored_images
from trainables.data.sources.loading import load_data
from trainables.data.streamed import Streamed
from trainables.runtime.seeds import seeded_generator


def arrays(folder, **stored):
    np.savez(folder / "a.npz", **stored)
    return load_data(DataSpec(path=str(folder / "a.npz")))


X, Y = np.random.RandomState(0).randint(0, 255, (40, 3, 6, 6), dtype=np.uint8), np.arange(40) % 2


def test_arrays_in_other_layouts_equal_the_plain_ones(tmp_path):
    plain = arrays(tmp_path, x_train=X, y_train=Y, x_test=X[:4], y_test=Y[:4])
    last = X.transpose(0, 2, 3, 1)
    for y in (Y[:, None], np.eye(2)[Y], Y + 1.0, np.array(["cat", "dog"])[Y], 2 * Y - 1):
        other = arrays(tmp_path, X_train=last, y_train=y, X_test=last[:4], y_test=y[:4])
        assert other.fingerprint == plain.fingerprint
    assert other.class_names == ("-1", "1") and "stand for the classes -1, 1" in other.notes[-1]


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        ({"x_train": X, "y_train": Y, "x_test": X, "y_test": Y + 1}, "'2' is in the test split, but missing"),
        ({"x_train": X, "y_train": Y, "x_test": X}, "only one of x_test and y_test"),
        ({"x": X, "y": Y[1:]}, "40 inputs and 39 labels"),
        ({"x": X, "y": Y.astype(object)}, "never unpickled"),
        ({"x": np.where(X[7, 0, 0, 0] == X, np.nan, X), "y": Y}, "holds NaN"),
        ({"images": X}, "holds images"),
    ],
)
def test_faulty_arrays_name_the_cause(stored, words, tmp_path):
    with pytest.raises(InputError, match=words):
        arrays(tmp_path, **stored)


FACTORY = """
import random, torch
from torch.utils.data import DataLoader, Dataset, random_split

class Points(Dataset):
    def __init__(self, noise): self.noise = noise
    def __len__(self): return 100
    def __getitem__(self, row):
        return torch.tensor([row % 2, row / 100 + self.noise * random.random()]), ("even", "odd")[row % 2]

def load(noise=0):
    train, test = random_split(Points(noise), [80, 20])
    return DataLoader(train), test
"""


def test_a_factorys_datasets_are_taken_as_they_are_and_random_transforms_stay_random(tmp_path):
    (tmp_path / "data.py").write_text(FACTORY)
    spec = {"factory": f"{tmp_path}/data.py:load"}
    plain = load_data(DataSpec(**spec))
    inputs, labels = next(plain.test.batches())
    assert (
        plain.class_names == ("even", "odd")
        and inputs[:, 0].tolist() == labels.tolist()
        and len(labels) == 20
    )

    task = task_from(data=spec | {"args": {"noise": 1}})
    epochs = [
        next(task.data.train.batches(100, seeded_generator(seed)))[0][:, 1].sort()[0] for seed in (0, 0, 1)
    ]
    assert torch.equal(epochs[0], epochs[1]) and not torch.equal(epochs[0], epochs[2])
    assert run_trial(task, "spline", {}, 0.5, tmp_path / "model").status == "complete"


def test_images_that_exceed_memory_are_streamed_with_the_same_result(tmp_path, monkeypatch):
    write_classes(tmp_path / "photos", 20, side=8)
    spec = DataSpec(path=str(tmp_path / "photos"))
    with monkeypatch.context() as patch:
        patch.setattr(stored_images, "room_for_pixels", lambda _: 100)
        streamed = load_data(spec)
    stored = load_data(spec)
    assert isinstance(streamed.train.inputs, Streamed) and not isinstance(stored.train.inputs, Streamed)
    assert streamed.fingerprint == stored.fingerprint
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)  # So that another process reads ahead.
    torch.testing.assert_close(
        *(list(data.train.batches(2, seeded_generator(0))) for data in (streamed, stored))
    )
