"""`raw=True`: the file gives the study's score on the data as the user holds it."""

import json
import shutil

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import torch
import yaml
from PIL import Image, ImageOps
from sklearn.datasets import load_digits

import prunetune
from tests.release.test_stored_studies import unpacked
from tests.support.helpers import CNN, task_from
from tests.support.stored_study import printed, stored_study
from trainables.export.raw.photos import central_square

DIGITS = load_digits()
PIXELS = (DIGITS.images * 15).astype(np.uint8)
TEST = slice(1400, None)
BOTH = [".pt2", pytest.param(".onnx", marks=pytest.mark.exhaustive)]
SEVERAL = """
import torch
from sklearn.datasets import load_digits

def frames_data():
    images, labels = load_digits(return_X_y=True)
    halves = torch.tensor(images[:300]).byte().view(-1, 2, 4, 8)
    return torch.utils.data.DataLoader([((a, b), y) for (a, b), y in zip(halves, labels)])

def dict_data():
    return torch.utils.data.DataLoader([(dict(top=a, bottom=b), y) for (a, b), y in frames_data().dataset])

class Frames(torch.nn.Sequential):
    def __init__(self):
        super().__init__(torch.nn.Flatten(), torch.nn.Linear(64, 9), torch.nn.ReLU(), torch.nn.Linear(9, 10))

class Dict(Frames):
    def forward(self, top, bottom):
        return super().forward(torch.cat([top, 2 * bottom], 1))
"""


def outputs(path, *arrays):
    if path.suffix == ".pt2":
        return torch.export.load(path).module()(*map(torch.tensor, arrays)).detach().numpy()
    session = onnxruntime.InferenceSession(path)
    return session.run(
        None, {end.name: each for end, each in zip(session.get_inputs(), arrays, strict=True)}
    )[0]


def accuracy(path, x):
    return np.mean(outputs(path, x).argmax(axis=1) == DIGITS.target[TEST])


def study_of_arrays(folder, x, **changes):
    y = DIGITS.target
    np.savez(folder / "x.npz", x_train=x[:1400], y_train=y[:1400], x_test=x[TEST], y_test=y[TEST])
    return stored_study(folder / "study", data={"path": str(folder / "x.npz")}, **changes)


def test_a_plain_file_says_that_it_needs_normalising_and_a_raw_one_needs_none(tmp_path):
    x = (100 + DIGITS.data * np.arange(1, 65)).astype(np.float32)
    results = study_of_arrays(
        tmp_path, x, train={"epochs": 4, "optimizer": "adam", "lr": 0.01, "batch_size": 64}
    )
    (tmp_path / "x.npz").unlink()
    plain, raw = (results.export(tmp_path / f"{each}.pt2", 0, raw=each) for each in (False, True))
    assert (
        accuracy(plain.path, x[TEST])
        < 0.5
        < 0.8
        < accuracy(raw.path, x[TEST])
        == raw.description["test_score"]
    )
    for text in (printed(plain), plain.description_path.read_text()):
        assert "must be normalised first" in text and "--raw" in text
    assert "Do not normalise them: the file does." in printed(raw)
    assert "mean" not in raw.description["preprocessing"]  # Or a script for plain files would do it twice.


@pytest.mark.parametrize(
    ("x", "suffix"),
    [
        pytest.param(np.stack([PIXELS, 255 - PIXELS, PIXELS // 2], -1), ".onnx", id="bytes, channels last"),
        pytest.param(DIGITS.images, ".pt2", id="doubles without a channel", marks=pytest.mark.exhaustive),
        pytest.param(DIGITS.images.astype(np.int16), ".onnx", id="shorts", marks=pytest.mark.exhaustive),
        pytest.param(DIGITS.images > 6, ".onnx", id="truth values", marks=pytest.mark.exhaustive),
    ],
)
def test_arrays_keep_their_type_and_layout(x, suffix, tmp_path):
    export = study_of_arrays(tmp_path, x, model=CNN).export(tmp_path / f"model{suffix}", 0, raw=True)
    (alone := tmp_path / "elsewhere").mkdir()
    moved = shutil.move(export.path, alone)
    assert accuracy(alone / export.path.name, x[TEST]) == export.description["test_score"] > 0.3
    assert export.description["input"] == {"shape": ["batch", *x.shape[1:]], "dtype": x.dtype.name}
    assert [each.name for each in tmp_path.glob("*model*")] == [export.description_path.name]
    if suffix == ".onnx":
        assert json.loads(onnx.load(moved).doc_string)["classes"] == [*"0123456789"]


@pytest.mark.parametrize("size", [(8, 8), (5, 9), (33, 20), (64, 201), (1, 7)])
def test_the_central_square_is_pillows(size):
    photo = np.random.default_rng(0).integers(0, 256, (*size, 3), np.uint8)
    wanted = np.asarray(ImageOps.fit(Image.fromarray(photo), (8, 8), Image.Resampling.BILINEAR))
    found = central_square(torch.tensor(photo).permute(2, 0, 1)[None].float(), 8)[0].permute(1, 2, 0).numpy()
    assert np.abs(found - wanted).max() <= 1 and abs(np.mean(found - wanted)) < 0.1


@pytest.mark.parametrize("suffix", BOTH)
def test_photos_of_any_size_are_cut_and_resized_as_in_the_study(suffix, tmp_path):
    for number in np.flatnonzero(DIGITS.target < 3)[:90]:
        folder = tmp_path / "photos" / ("test" if number > 240 else "train") / str(DIGITS.target[number])
        folder.mkdir(parents=True, exist_ok=True)
        coloured = Image.fromarray(PIXELS[number, :, :, None] // np.array([1, 2, 3], np.uint8))
        coloured.resize((17 + number % 5, 15 + number % 9)).save(folder / f"{number}.png")
    data = {"path": str(tmp_path / "photos"), "image_size": 12, "normalize": "imagenet"}
    results = stored_study(tmp_path / "study", data=data, train={"epochs": 1})
    export = results.export(tmp_path / f"model{suffix}", 0, raw=True)
    assert export.description["input"] == {"shape": ["batch", "height", "width", 3], "dtype": "uint8"}

    files, (x, _) = sorted(tmp_path.glob("photos/test/*/*")), next(task_from(data=data).data.test.batches())
    wanted = results.load_model(0)(x).detach().numpy()
    for number in (0, len(files) - 1):
        found = outputs(export.path, np.asarray(Image.open(files[number]))[None])
        np.testing.assert_allclose(found[0], wanted[number], atol=0.01 * np.abs(wanted).max())


@pytest.mark.parametrize("suffix", [".onnx", pytest.param(".pt2", marks=pytest.mark.exhaustive)])
def test_a_table_is_filled_and_encoded_and_its_target_keeps_its_units(suffix, tmp_path):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "colour": random.choice(["red", "Green", "GREEN", "blue", ""], 200),
            "weight": np.where(random.random(200) < 0.1, np.nan, random.normal(900, 50, 200)),
            "shop": random.choice(["north", "south"], 200),
            "age": random.normal(3, 1, 200),
        }
    )
    table["price"] = 5000 + 300 * (table["colour"] == "red") + 100 * table["age"]
    table.to_csv(tmp_path / "t.csv", index=False)
    changes = {"data": {"path": str(tmp_path / "t.csv"), "target": "price"}, "task": "regression"}
    export = stored_study(tmp_path / "study", **changes).export(tmp_path / f"model{suffix}", 0, raw=True)

    about = export.description["preprocessing"]
    assert about["numbers"] == ["weight", "age"] and [*about["texts"]] == ["colour", "shop"]
    test = table[table["price"].astype(np.float32).isin(task_from(**changes).data.test.targets[:, 0])]
    assert test["weight"].isna().any() and set(test["colour"]) == set(table["colour"])
    texts = test[[*about["texts"]]].to_numpy(object)
    if suffix == ".pt2":
        lists = [["", *map(str.lower, values)] for values in about["texts"].values()]
        texts = np.array(
            [[each.index(x.lower()) - 1 for each, x in zip(lists, row, strict=True)] for row in texts]
        )
    errors = outputs(export.path, test[about["numbers"]].to_numpy(np.float32), texts).ravel() - test["price"]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(export.description["test_score"], rel=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
@pytest.mark.parametrize("form", ["dict", "frames"])
def test_several_inputs_keep_their_bytes(form, suffix, tmp_path):
    (tmp_path / "own.py").write_text(SEVERAL)
    model, data = ({"factory": f"{tmp_path / 'own.py'}:{name}"} for name in (form.title(), f"{form}_data"))
    results = stored_study(tmp_path / "study", model=model, data=data, train={"epochs": 1, "lr": 1e-4})
    export = results.export(tmp_path / f"model{suffix}", 0, raw=True)
    assert [each["dtype"] for each in export.description["inputs"].values()] == ["uint8", "uint8"]
    top, bottom = torch.tensor(PIXELS[:5]).split(4, dim=1)
    if form == "frames":
        wanted = results.load_model(0)(torch.stack([top, bottom], 1).float())
    else:
        wanted = results.load_model(0)(top=top.float(), bottom=bottom.float())
    if (form, suffix) == ("dict", ".pt2"):
        found = torch.export.load(export.path).module()(bottom=bottom, top=top)
    else:
        found = torch.tensor(outputs(export.path, top.numpy(), bottom.numpy()))
    torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("has_data", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_a_study_of_format_1_is_exported_raw_with_or_without_its_data(has_data, tmp_path):
    folder = unpacked("format1/own", tmp_path)
    if not has_data:
        study = yaml.safe_load((folder / "study.yaml").read_text())
        (folder / "study.yaml").write_text(yaml.safe_dump(study | {"data": {"path": "gone.npz"}}))
    results = prunetune.load(folder)
    export, scale = results.export(tmp_path / "model.pt2", raw=True), results.normalization
    x = DIGITS.images[:9, None].astype(np.uint8 if has_data else np.float32)
    wanted = results.load_model(export.trial)(torch.tensor((x - scale["mean"]) / scale["std"]).float())
    np.testing.assert_allclose(outputs(export.path, x), wanted.detach(), atol=1e-4)
    assert export.description["input"]["dtype"] == x.dtype.name
    assert ("the data is gone" in printed(export)) != has_data


@pytest.mark.exhaustive
def test_a_table_of_one_text_column_is_quantised_and_takes_unknown_texts(tmp_path):
    colours = np.random.default_rng(0).choice(["red", "green", "blue"], 300)
    pd.DataFrame({"colour": colours, "warm": colours == "red"}).to_csv(tmp_path / "t.csv", index=False)
    data, train = (
        {"path": str(tmp_path / "t.csv"), "target": "warm"},
        {"epochs": 5, "optimizer": "adam", "lr": 0.01},
    )
    results = stored_study(tmp_path / "study", data=data, train=train)
    export = results.export(tmp_path / "model.onnx", 0, raw=True, int8=True)
    found = outputs(export.path, np.array([["Red"], ["red"], ["blue"], ["mauve"]]))
    assert np.array_equal(found[0], found[1]) and len(np.unique(found, axis=0)) == 3
    assert export.description["int8"]["measured"]["float"]["test_score"] == export.description["test_score"]
