import os
import pickle
import shutil

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torchvision.transforms.v2 import functional as reference

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from tests.support import paper_data
from tests.support.helpers import CNN, make_task
from tests.support.paper_data import picture, save, write_classes
from trainables.data.augment import augment
from trainables.data.dataset import Split
from trainables.data.sources.loading import load_data
from trainables.data.streamed import Streamed
from trainables.training.dense import DenseRun
from trainables.training.trainer import Trainer


@pytest.fixture(autouse=True)
def nowhere_else_to_look(monkeypatch):
    monkeypatch.delenv("PRUNETUNE_DATA", raising=False)


def load(root, name, **keys):
    return load_data(DataSpec(name=name, root=str(root), download=False, **keys))


def assert_split(data, sizes, shape):
    assert (len(data.train), len(data.val), len(data.test), data.input_shape) == (*sizes, shape)
    for split in (data.train, data.val, data.test):
        inputs, labels = split.take(np.arange(len(split)))
        assert torch.equal(inputs.mean(dim=(2, 3)).argmax(dim=1), labels)


@pytest.mark.parametrize(("name", "sizes"), [("cifar10", (135, 15, 30)), ("cifar100", (27, 3, 30))])
def test_cifar(tmp_path, monkeypatch, name, sizes):
    paper_data.write_cifar(tmp_path, name, monkeypatch)
    data = load(tmp_path, name)
    assert_split(data, sizes, (3, 32, 32))
    assert np.array_equal(data.test.inputs[4], picture(1, 4, 32, 32).transpose(2, 0, 1))


def test_a_cifar_file_that_is_not_the_official_one_is_never_unpickled(tmp_path, monkeypatch):
    folder = paper_data.write_cifar(tmp_path, "cifar10", monkeypatch)
    (folder / "data_batch_1").write_bytes(b"cos\nmkdir\n(V%b\ntR." % bytes(tmp_path / "ran"))
    with pytest.raises(InputError, match="the official cifar-10-batches-py"):
        load(tmp_path, "cifar10")
    assert not (tmp_path / "ran").exists()


def test_flowers(tmp_path, monkeypatch):
    paper_data.write_flowers(tmp_path / "flowers102", monkeypatch)
    assert_split(load(tmp_path, "flowers102", image_size=12), (18, 2, 22), (3, 12, 12))


def test_cub_is_divided_by_its_own_list(tmp_path):
    folder = paper_data.write_cub(tmp_path / "cub200")
    assert_split(load(tmp_path, "cub200"), (18, 2, 6), (3, 8, 8))
    (folder / "images.txt").write_text("1 only/one.jpg")
    with pytest.raises(InputError, match="not as it was published"):
        load(tmp_path, "cub200")


def test_imagenets_val_folder_is_the_test_set(tmp_path):
    with pytest.raises(InputError, match="cannot be downloaded"):
        load(tmp_path, "imagenet")
    paper_data.write_imagenet(tmp_path)
    assert_split(load(tmp_path, "imagenet"), (18, 2, 6), (3, 8, 8))


@pytest.mark.parametrize(
    ("folders", "sizes"),
    [
        ({".": 20}, (28, 4, 8)),
        ({"Train": 10, "test": 4}, (18, 2, 8)),
        ({"train": 9, "val": 2, "test": 3}, (18, 4, 6)),
    ],
)
def test_an_image_folder_with_or_without_splits(tmp_path, folders, sizes):
    for name, each in folders.items():
        write_classes(tmp_path / name, each)
    assert_split(load_data(DataSpec(path=str(tmp_path))), sizes, (3, 8, 8))


def test_images_as_people_save_them_give_the_same_data(tmp_path):
    write_classes(tmp_path / "clean", 10)
    for folder in ("clean", "messy"):
        save(tmp_path / folder / "cat" / "grey.png", np.full((8, 8, 3), 77, np.uint8))
    shutil.copytree(tmp_path / "clean", tmp_path / "messy", dirs_exist_ok=True)
    cat, exif = tmp_path / "messy" / "cat", Image.Exif()
    exif[0x0112] = 6  # To be shown turned clockwise.
    Image.fromarray(np.rot90(picture(0, 1))).save(cat / "1.png", exif=exif)
    Image.fromarray(picture(0, 2)).convert("RGBA").save(cat / "2.png")
    save(cat / "3.png", np.pad(picture(0, 3), ((0, 0), (4, 4), (0, 0))))
    (cat / "4.png").rename(cat / "4.PNG")
    save(cat / "grey.png", np.full((30, 30), 77 * 257, np.uint16))
    for stray in ("._0.png", "Thumbs.db", ".DS_Store", "../notes.txt"):
        (cat / stray).write_text("not an image")
    write_classes(tmp_path / "messy", 1, names=[".ipynb_checkpoints", "__MACOSX"])
    clean, messy = (load_data(DataSpec(path=str(tmp_path / name))) for name in ("clean", "messy"))
    assert clean.fingerprint == messy.fingerprint


def test_images_are_decoded_once_travel_without_pixels_and_an_edit_is_noticed(tmp_path):
    write_classes(tmp_path, 10, side=64)
    spec, said = DataSpec(path=str(tmp_path)), []
    first, second = load_data(spec, say=said.append), load_data(spec, say=said.append)
    assert len(said) == 1 and first.fingerprint == second.fingerprint
    assert len(pickle.dumps(first)) < 3 * 64 * 64
    assert torch.equal(pickle.loads(pickle.dumps(first)).example(), first.example())
    save(tmp_path / "dog" / "3.png", picture(1, 99, 64, 64))
    assert load_data(spec).fingerprint != first.fingerprint


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda root: (root / "train/dog/3.png").write_bytes(b"\x89PNG\r\n"), r"dog/3\.png cannot be read"),
        (lambda root: write_classes(root / "test", 1, names=["bird"]), "bird is a class that"),
        (lambda root: (root / "train/empty").mkdir(), "empty holds no images"),
        (lambda root: shutil.rmtree(root / "train/dog"), "at least two classes"),
        (lambda root: (root / "val").mkdir(), "val has no class folders"),
        (shutil.rmtree, "is not a folder"),
    ],
)
def test_a_bad_folder_is_named(tmp_path, spoil, words):
    write_classes(tmp_path / "train", 10)
    spoil(tmp_path)
    with pytest.raises(InputError, match=words):
        load_data(DataSpec(path=str(tmp_path)))


def test_a_fraction_of_the_training_data_leaves_the_other_splits_alone():
    whole, part = (
        load_data(DataSpec(name="digits", train_fraction=share, normalize="unit")) for share in (1, 0.25)
    )
    assert np.bincount(part.train.targets) == pytest.approx(np.bincount(whole.train.targets) / 4, abs=0.5)
    assert np.array_equal(part.val.inputs, whole.val.inputs)
    assert next(part.train.batches())[0].aminmax() == (0, 1)


@given(st.booleans(), st.integers(0, 2), st.integers(0, 999))
def test_augmentation_gives_each_image_one_of_torchvisions_crops_and_all_occur(flip, crop, seed):
    image = torch.arange(1.0, 61).view(2, 5, 6)
    padded, shifts = reference.pad(image, [crop]), range(2 * crop + 1)
    views = [reference.crop(padded, top, left, 5, 6) for top in shifts for left in shifts]
    views += [reference.horizontal_flip(view) for view in views if flip]
    batch = augment(image.expand(1500, 2, 5, 6), flip, crop, torch.Generator().manual_seed(seed))
    assert torch.equal(batch.unique(dim=0), torch.stack(views).unique(dim=0))


def test_an_augmented_epoch_differs_and_can_be_replayed():
    plain, task = (make_task(model=CNN, train={"epochs": 2, "crop": crop}) for crop in (0, 1))
    start = DenseRun(0).after(1, task)
    Trainer(start.model, start.rest, task, 0).epoch()
    assert torch.equal(start.model.out.weight, DenseRun(0).final(task).model.out.weight)
    assert not torch.equal(start.model.out.weight, DenseRun(0).final(plain).model.out.weight)


def _reader_of(row):
    return np.array([row, os.getpid()]), None


def test_a_trial_with_several_cores_reads_streamed_data_in_other_processes():
    streamed = Streamed(_reader_of, np.arange(48), (2,), "", np.arange(48))
    torch.set_num_threads(3)
    try:
        read = torch.cat([inputs for inputs, _ in Split(streamed, np.arange(48), tokens=True).batches(2)])
    finally:
        torch.set_num_threads(1)
    assert read[:, 0].tolist() == list(range(48)) and len({*read[:, 1].tolist()} - {os.getpid()}) == 2
