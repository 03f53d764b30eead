"""A trained model, and data in which classes are rare, absent or not given."""

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import prunetune
from search_spaces.errors import InputError
from tests.support.helpers import BN_MLP, accuracy, digits, run_trial, task_from
from tests.support.paper_data import write_classes
from tests.trainables.models.loading.test_own_weights import brought, trained

X, Y = (each.numpy() for each in digits().train.take(np.arange(400)))
TEST_X, TEST_Y = (each.numpy() for each in digits().test.take(np.arange(100)))


@pytest.fixture
def study(tmp_path):
    def task(epochs=0, **arrays):
        save_file(trained().state_dict(), tmp_path / "net")
        np.savez(tmp_path / "a.npz", **arrays)
        return task_from(
            **brought(tmp_path / "net", data={"path": tmp_path / "a.npz"}, train={"epochs": epochs})
        )

    return task


def keeps_its_head(task):
    model = task.initial_model(0)
    return torch.equal(model.out.weight, trained().out.weight) and accuracy(model, task.data.test) > 0.85


def test_one_sample_for_each_class_is_enough(study, tmp_path):
    rows = np.unique(Y, return_index=True)[1][:-1]
    task = study(x_train=X[rows], y_train=Y[rows], x_test=TEST_X, y_test=TEST_Y)
    assert [len(split) for split in task.data.splits.values()] == [9, 52, 48] and keeps_its_head(task)
    assert task.notes[0] == "Training has no samples of 1 of the classes, such as '9'."
    assert run_trial(task, "koopman", {}, 0.5, tmp_path / "model").status == "complete"


@pytest.mark.parametrize("epochs", [0, 1])
@pytest.mark.parametrize("present", [[2, 5, 7], [0, 1, 2], [3]])
def test_labels_that_are_the_models_own_keep_their_numbers_and_the_head(present, epochs, study):
    task = study(epochs, x=X[np.isin(Y, present)], y=Y[np.isin(Y, present)])
    assert keeps_its_head(task) and task.data.classes == 10 and set(task.data.train.targets) == set(present)
    assert f"numbers of {len(present)} of the model's 10 outputs" in task.notes[0]


def test_new_classes_still_get_a_new_head(study):
    task = study(1, x=X[Y >= 7], y=Y[Y >= 7] - 7)
    assert task.initial_model(0).out.out_features == 3 and "resized" in task.notes[0]
    with pytest.raises(InputError, match="only one class"):
        study(1, x=X, y=np.array(["a"] * len(X)))


def test_folders_may_lack_classes_in_any_split(tmp_path):
    for split in ("train", "test"):
        write_classes(tmp_path / "photos" / split, 6, names=("ant", "cat", "dog"))
    first, second, *_ = sorted((tmp_path / "photos" / "train").iterdir())
    first.rename(tmp_path / "elsewhere")
    for image in second.iterdir():
        image.unlink()
    classes = sorted(folder.name for folder in (tmp_path / "photos" / "test").iterdir())
    layers = {"fc1": (4, 192), "out": (len(classes), 4)}
    save_file({f"{name}.weight": torch.randn(shape) for name, shape in layers.items()}, tmp_path / "net")
    model, data = {"name": "mlp", "hidden": [4], "bias": False}, {"path": tmp_path / "photos"}
    task = task_from(model=model | {"weights": tmp_path / "net"}, data=data)
    assert task.data.class_names == tuple(classes) and set(task.data.train.targets) == set(
        range(2, len(classes))
    )
    with pytest.raises(InputError, match=r"holds no images|at least two classes"):
        task_from(model=model, data=data)


def test_prune_reads_a_files_labels_as_a_study_does(tmp_path):
    some = np.isin(Y, [2, 5, 7])
    for labels, note in (
        (Y, "numbers of 3 of"),
        (np.char.add("digit ", Y.astype(str)), "labels the inputs itself"),
    ):
        np.savez(tmp_path / "a.npz", x=X[some], y=labels[some])
        with pytest.warns(UserWarning) as notes:
            small = prunetune.prune(trained(), "l1", 0.8, tmp_path / "a.npz", finetune=20)
        assert any(note in str(each.message) for each in notes)
        assert (small(torch.tensor(X[some])).argmax(dim=1).numpy() == Y[some]).mean() > 0.9


def test_a_study_of_inputs_alone_is_labelled_by_its_weights(tmp_path):
    np.save(tmp_path / "x.npy", X)
    save_file(trained().state_dict(), tmp_path / "net")
    (tmp_path / "data.py").write_text(
        "import numpy, torch\n"
        f"def load(): return torch.utils.data.DataLoader(numpy.load(r'{tmp_path}/x.npy'), 9)"
    )
    data = {"factory": f"{tmp_path}/data.py:load"}
    task = task_from(**brought(tmp_path / "net", data=data))
    assert accuracy(trained(), task.data.test) == 1 and len(set(task.data.test.targets)) == 10
    assert "agreement with those weights" in task.notes[0]
    assert run_trial(task, "hgnp", {}, 0.7, tmp_path / "model").figures["test_accuracy"] > 0.8
    with pytest.raises(InputError, match="have no targets"):
        task_from(model=BN_MLP, data=data)
