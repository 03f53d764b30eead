"""The `epochs` column, and `effort: equal`."""

import pytest
import torch

from search_spaces.reading.study_file import PRESETS, read_study
from tests.support.helpers import BN_MLP, MLP, make_task, run_trial, small_study
from trainables.methods.registry import METHODS

E, M, F = 4, 3, 1
STUDY = {"model": BN_MLP, "train": {"epochs": E, "batch_size": 256}, "method_epochs": M, "diagnostics": False}
# Each method's epochs before fine-tuning, as docs/methods/README.md gives them.
OWN = [
    *((method, {}, E) for method in ("spline", "koopman", "magnitude", "gradient", "layer_shuffle")),
    *((method, {}, E) for method in ("l1", "random", "obs", "lowrank", "thinet")),
    *((method, {}, M) for method in ("hgnp", "slimming", "scratch", "sfp")),
    ("edmd", {"rank": 4}, E),
    ("taylor", {}, E + M),
    ("koopman", {"epoch": 1}, E),
    ("koopman", {"epoch": 1, "finish_training": False}, 1),
    ("magnitude", {"epoch": 2, "rewind": True}, 2 + M),
    ("spectral", {"protocol": "post"}, M),
    ("spectral", {"protocol": "pre"}, 2 * M),
    ("spectral", {"protocol": "pre", "init": "dense"}, E + 2 * M),
]


def test_no_method_is_left_out():
    assert {method for method, *_ in OWN} == set(METHODS)


@pytest.mark.parametrize(("method", "values", "own"), OWN)
def test_a_trial_counts_its_epochs_and_a_study_foresees_them(method, values, own, tmp_path):
    outcome = run_trial(make_task(**STUDY), method, values, 0.5, tmp_path / "m")
    assert outcome.figures["epochs"] == own + F
    alone = read_study(small_study(**STUDY, effort="equal", methods={method: values}))
    assert alone.total_epochs == max(own, E) + F


@pytest.mark.parametrize(("method", "values", "own"), [*OWN, ("dense+finetune", {}, E)])
def test_those_that_need_less_fine_tune_longer(method, values, own, tmp_path):
    task = make_task(**STUDY, effort="equal", methods={"spectral": {"init": ["random", "dense"]}})
    outcome = run_trial(task, method, values, None if "dense" in method else 0.5, tmp_path / "m")
    assert outcome.figures["epochs"] == E + 2 * M + F
    assert sum(epoch.segment == "fine-tuning" for epoch in outcome.history) == E + 2 * M + F - own


@pytest.mark.parametrize(("effort", "rivals"), [("own", 0), ("equal", 1)])
def test_with_given_weights_koopmans_extra_epoch_counts(effort, rivals, tmp_path):
    torch.save(make_task().initial_model(0).state_dict(), tmp_path / "net.pt")
    model = MLP | {"weights": str(tmp_path / "net.pt")}
    given = {"model": model, "train": {"epochs": 0}, "finetune": 0, "methods": ["koopman", "magnitude"]}
    task, study = make_task(**given, effort=effort), read_study(small_study(**given, effort=effort))
    epochs = [run_trial(task, name, {}, 0.5, tmp_path / "m").figures["epochs"] for name in study.methods]
    assert epochs == [1, rivals] and study.has_control == (effort == "equal")


@pytest.mark.parametrize("preset", PRESETS)
def test_only_the_papers_presets_train_each_method_as_its_own(preset):
    study = read_study(preset)
    assert (study.effort == "own") == preset.startswith("paper-")
    assert study.effort == "own" or {"scratch", "obs"} <= study.methods.keys()


def test_a_study_says_what_it_cannot_tell_without_scratch_and_obs():
    said = [read_study(small_study(methods=each)).blind_spots for each in (["l1"], {"x": {"method": "obs"}})]
    assert "neither scratch nor obs" in said[0][0] and said[1] == []
