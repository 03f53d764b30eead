import functools
import gzip
import hashlib
import http.server
import threading

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torchvision import datasets

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from tests.support.helpers import digits
from trainables.data.dataset import Split
from trainables.data.holding_out import hold_out
from trainables.data.sources.built_in.array_sets import FILES
from trainables.data.sources.loading import load_data


def write_idx(folder, suffix=".gz", zipped=True):
    folder.mkdir(parents=True, exist_ok=True)
    images, labels = np.random.default_rng(0).integers(256, size=(60, 5, 4)), np.arange(60) % 3
    for name, values in zip(FILES, (images, labels, images[:9], labels[:9]), strict=True):
        raw = (
            bytes((0, 0, 8, values.ndim))
            + np.array(values.shape, ">u4").tobytes()
            + values.astype("u1").tobytes()
        )
        (folder / f"{name}{suffix}").write_bytes(gzip.compress(raw) if zipped else raw)
    return images


@pytest.fixture(autouse=True)
def nowhere_else_to_look(monkeypatch, tmp_path):
    monkeypatch.delenv("PRUNETUNE_DATA", raising=False)
    monkeypatch.setenv("PRUNETUNE_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server of our own in the place of MNIST's."""
    write_idx(tmp_path / "served")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}/"
    sums = [
        (path.name, hashlib.md5(path.read_bytes()).hexdigest()) for path in (tmp_path / "served").iterdir()
    ]
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(datasets.MNIST, "mirrors", [url + "gone/", url])
    monkeypatch.setattr(datasets.MNIST, "resources", sums)
    yield tmp_path / "served"
    server.shutdown()


@pytest.mark.parametrize(
    ("below", "suffix", "zipped"), [("mnist", ".gz", True), ("MNIST/raw", "", False), (".", ".gz", False)]
)
def test_idx_files_are_found_however_they_were_unpacked(tmp_path, below, suffix, zipped):
    images = write_idx(tmp_path / "root" / below, suffix, zipped)
    data = load_data(DataSpec(name="mnist", root=str(tmp_path / "root"), download=False))
    assert (len(data.train), len(data.val), data.classes, data.input_shape) == (54, 6, 3, (1, 5, 4))
    assert np.array_equal(data.test.inputs[:, 0], images[:9])


def test_one_data_set_is_never_taken_for_the_other(tmp_path, monkeypatch):
    """Their files have the same names."""
    write_idx(tmp_path / "mnist")
    monkeypatch.setenv("PRUNETUNE_DATA", str(tmp_path / "mnist"))
    assert len(load_data(DataSpec(name="mnist", download=False)).test) == 9
    with pytest.raises(InputError, match="fashion-mnist is not in"):
        load_data(DataSpec(name="fashion-mnist", download=False))


def test_a_damaged_file_is_named(tmp_path):
    write_idx(tmp_path)
    path = tmp_path / f"{FILES[2]}.gz"
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match=f"{FILES[2]}.gz is not a whole IDX file"):
        load_data(DataSpec(name="mnist", root=str(tmp_path), download=False))


def test_missing_data_is_downloaded_once(mirror):
    said = []
    first, second = (load_data(DataSpec(name="mnist"), say=said.append) for _ in range(2))
    assert first.fingerprint == second.fingerprint and len(said) == 1


def test_a_bad_download_says_where_the_data_can_go(mirror):
    (mirror / f"{FILES[0]}.gz").write_text("Please log in")
    with pytest.raises(InputError, match=r"wrong checksum.*\$PRUNETUNE_DATA"):
        load_data(DataSpec(name="mnist"))


def test_inputs_are_standardised_by_the_training_data_alone():
    inputs, _ = next(digits().train.batches(10_000))
    assert (inputs.mean().item(), inputs.std().item()) == pytest.approx((0, 1), abs=1e-4)
    assert (digits().test.mean, digits().val.std) == (digits().train.mean, digits().train.std)


@given(st.integers(0, 999), st.floats(0.1, 0.9))
def test_the_split_is_a_stratified_partition(seed, fraction):
    labels = np.repeat([0, 1, 2], [10, 30, 100])
    (kept, _), (held, held_labels) = hold_out((np.arange(140), labels), fraction, seed, "data", "abc")
    assert sorted([*kept, *held]) == list(range(140))
    assert np.bincount(held_labels) == pytest.approx(fraction * np.array([10, 30, 100]), abs=0.5)


def test_a_split_that_loses_a_class_is_refused():
    with pytest.raises(InputError, match=r"data\.val_fraction: 0\.001 leaves class 0"):
        load_data(DataSpec(name="digits", val_fraction=0.001))


@given(st.integers(2, 200), st.integers(2, 64))
def test_batches_cover_every_sample_once_and_none_is_alone(samples, size):
    split = Split(np.zeros((samples, 1), np.uint8), np.arange(samples))
    batches = [labels.tolist() for _, labels in split.batches(size, torch.Generator().manual_seed(0))]
    assert sorted(label for batch in batches for label in batch) == list(range(samples))
    assert all(2 <= len(batch) <= size + 1 for batch in batches)
