"""Data that is read otherwise today is read as 7868343 did for its studies, or the user is told why not."""

import numpy as np
import pytest
from PIL import Image

import prunetune
from search_spaces.errors import InputError
from search_spaces.migrations import data_keys_as_recorded
from search_spaces.records.facts import StudyFacts
from search_spaces.sections.data import DataSpec
from tests.release.test_stored_studies import unpacked
from trainables.data.sources.loading import load_data


def table(folder):
    """In Windows-1252, with row numbers, repeated rows and the class NA."""
    rows = [
        f"{n},{n * 37 % 101 / 8},{['Köln', 'Bern'][n % 2]},{['EU', 'AS', 'EU', 'NA'][n % 7 % 4]}"
        for n in range(98)
    ]
    (folder / "t.csv").write_text("\n".join(["id,size,city,zone", *rows, *rows[:14]]), "cp1252")
    return {"path": str(folder / "t.csv"), "target": "zone"}


def images(folder):
    """In folders 0 to 11. The first file is smaller than the others."""
    for number in range(96):
        side = 16 if number else 8
        (folder / str(number % 12)).mkdir(exist_ok=True)
        pixels = np.full((side, side, 3), number, np.uint8)
        Image.fromarray(pixels).save(folder / str(number % 12) / f"{number}.png")
    return {"path": str(folder)}


# What 7868343 recorded of these files.
RECORDED = {
    table: {
        "contents": {"data": "77142e1ea4066bbb14f1cd70693f1c6eb0b70d4ad77b02c2cb2d54e811b69602"},
        "classes": ["AS", "EU", "NA"],
        "reading": {
            "columns": ["id", "size", "city=Bern", "city=Köln"],
            "one_hot": {"city": ["Bern", "Köln"]},
        },
        "notes": ["t.csv is not UTF-8, and was read as Windows-1252. data.encoding sets another."],
    },
    images: {
        "contents": {"data": "7dc7ecd086b8b21a31f7f7258d39c895fdc2651b566f730b7ce9a893f9b984dd"},
        "classes": ["0", "1", "10", "11", "2", "3", "4", "5", "6", "7", "8", "9"],
        "reading": {"image": "upright by its EXIF tag, RGB, the central square, bilinear resize to 8x8"},
    },
}


@pytest.mark.parametrize("write", RECORDED)
def test_the_recorded_keys_give_the_releases_samples_and_splits(write, tmp_path):
    facts, keys = StudyFacts(**RECORDED[write]), write(tmp_path)
    as_recorded = load_data(DataSpec(**keys | data_keys_as_recorded(facts)), "classification")
    today = load_data(DataSpec(**keys | {"encoding": "cp1252"} if write is table else keys), "classification")
    assert as_recorded.fingerprint == facts.contents["data"] != today.fingerprint


def test_a_study_whose_data_no_key_gives_back_says_why_and_still_exports(tmp_path):
    folder, file = unpacked("format2/table", tmp_path), tmp_path / "inputs" / "table.csv"
    file.write_text(file.read_text() + "100,3,N,360\n")  # Without it, the samples would be those recorded.
    sums = np.nansum(np.genfromtxt(file, delimiter=",", skip_header=1), axis=0)
    file.write_text(file.read_text() + "{0},{1},Total,{3}\n".format(*sums))
    why = "an earlier release started this study.*1 row of sums, which total other rows: line 403"
    with pytest.raises(InputError, match=f"{why}.*start a new study"):
        prunetune.resume(folder, overrides=["seeds=[0, 1]"], quiet=True)
    with pytest.raises(InputError, match=why):
        prunetune.load(folder).export(tmp_path / "model.onnx", 0, int8=True)
    assert prunetune.load(folder).export(tmp_path / "model.onnx", 0).path.is_file()
