"""DataLoaders and other iterables, and samples that splits share."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.utils.rnn import pad_sequence
from torch.utils import data as torch_data
from torch.utils.data import BatchSampler, DataLoader, TensorDataset, default_collate

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from tests.support.helpers import run_trial, task_from
from trainables.data.sources.loading import load_data
from trainables.data.sources.torch import loaders
from trainables.data.sources.torch.prune_data import read_given
from trainables.data.streamed import Streamed
from trainables.runtime.batches import joined
from trainables.runtime.seeds import seeded_generator

X, Y = torch.arange(120.0).view(40, 3), torch.arange(40) % 4
POINTS = TensorDataset(X, Y)


def read(data, task="classification"):
    """The inputs and targets that training gets, in the order of the first input."""
    inputs, targets = joined(list(read_given(data, task).train.batches()))
    order = inputs[:, 0].argsort()
    return inputs[order], targets[order]


def halved(samples):
    inputs, labels = default_collate(samples)
    return inputs / 2, labels


class Halving(DataLoader):
    def __iter__(self):
        return ((inputs / 2, labels) for inputs, labels in super().__iter__())


class Stream(torch_data.IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


def one_buffer():
    buffer = torch.empty(8, 3)
    return ((buffer.copy_(x / 2), y) for x, y in zip(X.split(8), Y.split(8), strict=True))


HALVED = {
    "collate_fn": lambda: DataLoader(POINTS, 7, shuffle=True, collate_fn=halved),
    "sorting collate_fn": lambda: DataLoader(POINTS, 7, collate_fn=lambda samples: halved(samples[::-1])),
    "filtering collate_fn": lambda: DataLoader(
        [*POINTS, None], 7, collate_fn=lambda samples: halved([*filter(None, samples)])
    ),
    "labels as a list": lambda: DataLoader(
        POINTS, 7, collate_fn=lambda s: [halved(s)[0], halved(s)[1].tolist()]
    ),
    "subclass": lambda: Halving(POINTS, 7, shuffle=True),
    "generator": one_buffer,
    "generator of samples": lambda: zip(X / 2, Y, strict=True),
    "list of batches": lambda: list(Halving(POINTS, 7)),
    "iterable": lambda: Stream([*zip(X / 2, Y, strict=True)]),
    "iterable in a loader": lambda: DataLoader(Stream(POINTS), 7, collate_fn=halved),
    "iterable of batches": lambda: DataLoader(Stream(Halving(POINTS, 7)), batch_size=None),
    "index": lambda: DataLoader(TensorDataset(X / 2, Y, torch.arange(40) + 500), 7, shuffle=True),
    "file name": lambda: [(x / 2, y, f"{x[0]}.png") for x, y in POINTS],
    "arrays with an index": lambda: (X / 2, Y, torch.arange(40)),
}


@pytest.mark.parametrize("form", HALVED)
def test_training_gets_what_the_data_yields(form):
    torch.testing.assert_close(read(HALVED[form]()), (X / 2, Y), rtol=0, atol=0)


@given(st.sets(st.integers(0, 39), min_size=2), st.integers(1, 9), st.integers(0, 4))
def test_any_sampler_picks_its_own_rows(chosen, size, form):
    rows, shuffled = sorted(chosen), torch_data.SubsetRandomSampler(list(chosen))
    how = [
        {"sampler": list(chosen)},
        {"sampler": torch.tensor(rows), "batch_size": size},
        {"sampler": shuffled, "batch_size": size, "drop_last": True},
        {"batch_sampler": BatchSampler(shuffled, size, False)},
        {"batch_sampler": [rows[:1], rows[1:]]},
    ][form]
    torch.testing.assert_close(read(DataLoader(POINTS, **how)), (X[rows], Y[rows]))


class Favouring(torch_data.Sampler):
    def __iter__(self):
        return iter(torch.multinomial(torch.tensor([0.0, 1, 1, 8])[Y], 40, True).tolist())


@pytest.mark.parametrize(
    "sampler",
    [
        torch_data.WeightedRandomSampler(torch.tensor([0, 1, 1, 8])[Y], 40),
        [row for row in range(40) for _ in range([0, 1, 1, 8][row % 4])],
        Favouring(),
    ],
    ids=["weighted", "repeated", "own"],
)
def test_an_uneven_sampler_draws_anew_in_each_epoch(sampler):
    train = read_given(DataLoader(POINTS, 8, sampler=sampler), "classification").train
    inputs, labels = joined([next(train.batches(99, seeded_generator(epoch))) for epoch in range(100)])
    assert labels.bincount() / len(labels) == pytest.approx([0, 0.1, 0.1, 0.8], abs=0.03)
    assert len(inputs.unique(dim=0)) == len(train) == 30


def test_batches_that_are_padded_each_to_its_own_length_get_one_length():
    def padded(samples):
        return pad_sequence([x for x, _ in samples], True, -1), torch.stack([y for _, y in samples])

    inputs, labels = read(
        DataLoader([(X[row, : 1 + row // 14], Y[row]) for row in range(40)], 7, collate_fn=padded)
    )
    assert torch.equal(inputs, X.where(torch.arange(3) <= torch.arange(40)[:, None] // 14, -1))
    assert torch.equal(labels, Y)


def test_random_transforms_stay_random_behind_a_collate_fn_or_the_user_is_told():
    class Noisy(TensorDataset):
        def __getitem__(self, row):
            return X[row] + torch.rand(3), Y[row]

    train = read_given(DataLoader(Noisy(X), 7, collate_fn=halved), "classification").train
    assert isinstance(train.inputs, Streamed) and (train.take(np.arange(40))[0] - X / 2).abs().max() < 0.5
    assert "read once" in read_given(Halving(Noisy(X), 7), "classification").notes[0]
    assert read_given(Halving(POINTS, 7, shuffle=True), "classification").notes == ()


def test_inputs_alone_are_marked_and_a_second_input_is_no_index():
    for alone in (DataLoader(X, 7), DataLoader(TensorDataset(X), 7), TensorDataset(X), iter(X.split(7))):
        data = read_given(alone, "classification")
        assert "train" in data.unlabelled and np.array_equal(data.train.inputs, X)
    assert read_given(TensorDataset(X, Y, Y), "classification").has_several_inputs
    assert read_given(TensorDataset(X, Y, 1000 * torch.arange(40)), "regression").has_several_inputs


def test_faulty_iterables_name_the_cause(monkeypatch):
    monkeypatch.setattr(loaders, "MAX_SAMPLES_WITHOUT_LENGTH", 100)
    with pytest.raises(InputError, match="has not ended after 100 samples"):
        read(itertools.cycle(DataLoader(POINTS, 7)))
    with pytest.raises(InputError, match=r"shapes \(3, 7\), \(7,\). Give each part the samples on its first"):
        read(DataLoader(POINTS, 7, collate_fn=lambda samples: (halved(samples)[0].T, halved(samples)[1])))
    with pytest.raises(InputError, match="differ in length"):
        read(DataLoader(POINTS, 7, collate_fn=lambda samples: {"ids": [[1], [1, 2]]}))
    with pytest.raises(InputError, match="is empty"):
        read(iter([]))


FACTORY = """
import torch
from torch.utils.data import DataLoader, TensorDataset

class Noisy(TensorDataset):
    def __getitem__(self, row):
        x, y = super().__getitem__(row)
        return x + torch.rand(8), y

def load(train, test, noisy=False):
    points = (Noisy if noisy else TensorDataset)(torch.randn(200, 8), torch.arange(200) % 2)
    oversampled = DataLoader(points, 16, sampler=[*range(*train), *range(50)])
    return oversampled, DataLoader(points, sampler=range(*test))
"""


def split_by_samplers(folder, **arguments):
    (folder / "data.py").write_text(FACTORY)
    return task_from(data={"factory": f"{folder}/data.py:load", "args": arguments})


@pytest.mark.parametrize("noisy", [False, True])
def test_shared_samples_are_counted_and_a_split_that_is_mostly_shared_is_refused(noisy, tmp_path):
    apart = split_by_samplers(tmp_path, train=[150], test=[150, 200], noisy=noisy)
    assert [len(split) for split in apart.data.splits.values()] == [134, 16, 50]
    assert [note[:26] for note in apart.notes] == ["Each epoch draws the sampl"]
    assert run_trial(apart, "spectral", {}, 0.5, tmp_path / "model").status == "complete"

    notes = split_by_samplers(tmp_path, train=[150], test=[130, 200], noisy=noisy).notes
    assert sum(int(note.split()[0]) for note in notes if "of the 70 test samples" in note) == 20
    with pytest.raises(InputError, match=r"of the 100 test samples .* same inputs as a training sample"):
        split_by_samplers(tmp_path, train=[150], test=[100], noisy=noisy)


def test_a_worker_that_would_stream_other_rows_than_the_driver_read_says_so(tmp_path):
    unseeded = "__import__('numpy').random.default_rng().permutation(150)[:99]"
    (tmp_path / "data.py").write_text(FACTORY.replace("[*range(*train), *range(50)]", unseeded))
    spec = DataSpec(factory=f"{tmp_path}/data.py:load", args={"train": [], "test": [150, 200], "noisy": True})
    on_the_driver, _ = (
        load_data(spec),
        load_data(spec),
    )  # The second calls the factory anew, as a worker does.
    with pytest.raises(InputError, match="other rows for the train set"):
        on_the_driver.example()


def test_copied_rows_stay_together_but_a_few_categories_may_repeat(tmp_path):
    def study(x):
        np.savez(tmp_path / "a.npz", x=x, y=np.arange(len(x)) % 2)
        return task_from(data={"path": tmp_path / "a.npz"})

    generator = np.random.default_rng(0)
    assert (
        "the data has 150 repeated samples" in study(np.tile(generator.normal(size=(50, 4)), (4, 1))).notes[0]
    )
    assert "40 of the 40 test samples" in study(generator.integers(2, size=(200, 3))).notes[1]
