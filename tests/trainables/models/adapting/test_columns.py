"""With given weights, the model's number of inputs decides whether it gets a table's identifiers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from safetensors.torch import save_file

import prunetune
from search_spaces.errors import InputError
from search_spaces.reading.study_file import read_study
from tests.support.helpers import small_study
from tests.trainables.models.adapting.test_labels import SOURCE, network
from trainables.models.for_study import prepare_study

DRAW = np.random.default_rng(0)
FRAME = pd.DataFrame({"id": range(200), "a": DRAW.normal(size=200), "b": DRAW.normal(size=200)}).assign(
    label=lambda frame: (frame["a"] > 0).astype(int)
)


def data_for(how, inputs, folder, frame=FRAME):
    frame.to_csv(folder / "t.csv")
    (folder / "net.py").write_text(SOURCE)
    names = {"1": "fc1", "3": "out"} if how == "built in" else {}
    weights = {
        names.get(key[0], key[0]) + key[1:]: each for key, each in network(inputs, 2).state_dict().items()
    }
    save_file(weights, file := str(folder / "w.safetensors"))
    factory, args = f"{folder}/net.py:build", {"inputs": inputs, "outputs": 2}
    model = {
        "weights": {"factory": factory, "args": args, "weights": file},
        "loaded by the factory": {"factory": factory, "args": args | {"file": file}},
        "built in": {"name": "mlp", "hidden": [32], "weights": file},
        "untrained": {"factory": factory, "args": args},
    }[how]
    data = {"path": str(folder / "t.csv"), "target": "label"}
    return prepare_study(read_study(small_study(model=model, data=data, methods=["l1"])))[1]


@pytest.mark.parametrize("how", ["weights", "loaded by the factory", "built in"])
@pytest.mark.parametrize("columns", [["a", "b"], ["id", "a", "b"], ["Unnamed: 0", "id", "a", "b"]])
def test_weights_get_the_columns_that_they_take(how, columns, tmp_path):
    data = data_for(how, len(columns), tmp_path)
    assert data.reading["columns"] == columns
    assert any("give the target away" in note for note in data.notes) == ("id" in columns)


@pytest.mark.parametrize("how", ["weights", "built in"])
def test_no_choice_is_made_between_two_identifiers(how, tmp_path):
    with pytest.raises(InputError, match=r"(?s)(?=.*'id')(?=.*'order_id').*data\.keep"):
        data_for(how, 3, tmp_path, FRAME.assign(order_id=FRAME["id"] + 500))


def test_an_untrained_model_never_gets_an_identifier_unasked(tmp_path):
    with pytest.raises(InputError, match=r"only numbers the rows.*data\.keep"):
        data_for("untrained", 3, tmp_path)


@pytest.mark.parametrize("inputs", [2, 3])
def test_prune_reads_a_frame_for_its_model_and_keeps_no_copy(inputs, tmp_path, monkeypatch):
    monkeypatch.setenv("PRUNETUNE_CACHE", str(tmp_path))
    with warnings.catch_warnings(action="ignore"):
        small = prunetune.prune(network(inputs, 2), "l1", 0.5, {"path": FRAME, "target": "label"})
    assert any("also get 'id'" in note for note in prunetune.summarize(small).notes) == (inputs == 3)
    assert not [*tmp_path.rglob("*.parquet")]


def test_a_frame_without_its_target_is_told_how_to_name_it():
    with pytest.raises(InputError, match='"target"'):
        prunetune.prune(network(2, 2), "l1", 0.5, FRAME)
    with pytest.raises(InputError, match='"target"'):
        read_study(small_study(data=FRAME))
