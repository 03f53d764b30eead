"""prunetune.Objective"""

import pytest
import torch

from search_spaces.errors import InputError
from tests.support.helpers import run_trial, task_from
from tests.trainables.methods.test_contract_on_tasks import TASKS, task_for
from trainables.runtime.seeds import seeded_generator

MINE = """
import prunetune
from torch.nn.functional import cross_entropy

class Mine(prunetune.Objective):
    def loss(self, outputs, labels): return cross_entropy(outputs, labels)
    def score(self, outputs, labels): return (outputs.argmax(1) == labels).double().mean()
"""


def task_with(source, folder):
    (folder / "mine.py").write_text(source)
    return task_from(task=f"{folder}/mine.py:Mine")


def test_classification_written_as_an_objective_gives_the_built_in_tasks_model(tmp_path):
    own, built_in = (
        run_trial(task, "hgnp", {}, 0.5, tmp_path / "m") for task in (task_with(MINE, tmp_path), task_from())
    )
    assert own.history == built_in.history and own.figures["test_score"] == built_in.figures["test_accuracy"]


def test_an_edit_to_it_makes_the_stages_miss_and_stops_a_resume(tmp_path):
    first, edited = task_with(MINE, tmp_path), task_with(MINE + "# Edited.", tmp_path)
    assert first.fingerprint != edited.fingerprint and first.contents["task"] != edited.contents["task"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("(prunetune.Objective)", "", "must derive from prunetune.Objective"),
        ("def score", "def scores", r"define loss\(self, outputs, targets\) and score"),
        (
            "return cross_entropy(outputs, labels)",
            "return outputs @ labels",
            r"its loss fails.*mine.py, line 6",
        ),
        ("labels)\n    def score", "labels).item()\n    def score", "a tensor with one value"),
        ("labels)\n    def score", "labels, reduction='none')\n    def score", "a tensor with one value"),
        (".double().mean()", "", "its score fails"),
        (".double().mean()", ".sum() * float('nan')", "cannot be ranked"),
        (".double().mean()", ".sum() + 2\n    percent = True", "a share from 0 to 1"),
        (".double().mean()", ".sum()\n    metric = ' '", "`metric` is empty"),
        (".double().mean()", ".sum()\n    metric = 'x' * 81", "81 characters. Shorten it to 80"),
        (".double().mean()", ".sum()\n    metric = len", "must be a name"),
    ],
)
def test_a_fault_in_it_is_one_clear_line_before_any_training(old, new, words, tmp_path):
    with pytest.raises(InputError, match=words):
        task_with(MINE.replace(old, new), tmp_path)


def test_a_random_transform_moves_a_target_with_its_input():
    train, seen = task_for("segmentation").data.train, set()
    for seed in range(3):
        pictures, masks = next(train.batches(len(train), seeded_generator(seed)))
        assert torch.equal(masks, (pictures[:, 0] > 0).long())
        seen.add(round(float(pictures[..., 0].double().sum()), 3))
    assert len(seen) == 3


def test_our_own_flip_is_refused_since_it_would_leave_the_masks_behind():
    with pytest.raises(InputError, match="would move each image away from its target"):
        task_from(**TASKS["segmentation"][0]() | {"train": {"flip": True}})


def test_a_u_nets_skip_connections_are_cut_and_no_output_is():
    assert {group.producers[0] for group in task_for("segmentation").groups} == {
        f"{block}.0" for block in ("top", "middle", "bottom", "rise", "up")
    }
    assert task_for("segmentation").notes == task_for("two outputs").notes == []
