"""What every method promises under a latency budget, on hardware whose times are known."""

import pytest
import torch
from torch import nn

import prunetune
from orchestrator.search.plan import make_plan
from search_spaces.errors import InputError
from search_spaces.reading.study_file import read_study
from tests.support.helpers import load_model, make_task, recovery_for, run_trial, small_study
from tests.support.simulated_hardware import Simulated
from tests.support.tiny_transformers import text_study
from trainables.latency import table as stage
from trainables.methods.registry import METHODS

MODEL = {"name": "mlp", "hidden": [96, 96, 96], "batch_norm": True}
HARDWARE = Simulated(block=8, fixed=6000)


def timed_plan(study, hardware=HARDWARE):
    plan = make_plan(read_study(study | {"size": "latency"}))
    return plan.with_latency_table(hardware.table_for(plan.task))


@pytest.fixture(scope="module")
def plan():
    return timed_plan(
        small_study(model=MODEL, budgets=[0.6, 0.1], train={"epochs": 1}, method_epochs=2, finetune=0)
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_structured_method_meets_the_budget_in_liked_widths_and_a_mask_does_not_apply(
    plan, method, tmp_path
):
    cell, too_low = (each for each in plan.cells if each.label == method)
    if cell.kind == "mask":
        assert cell.ruled_out.status == "not_applicable" and "no faster" in cell.ruled_out.message
        return
    outcome = run_trial(plan.task, method, cell.first | recovery_for(method), 0.6, tmp_path / "model")
    assert outcome.status == "complete", outcome.message
    model = load_model(tmp_path / "model")
    assert 0.54 <= outcome.figures["size"] <= 0.6
    if method != "edmd":  # It replaces layers, which the table prices by their MACs.
        assert HARDWARE.share_of(model, plan.task) == pytest.approx(outcome.figures["size"], abs=0.01)
        *hidden, classes = outcome.widths.values()  # The ranks are among them.
        assert {width % 8 for width in hidden} == {0} and classes == 10
        assert too_low.ruled_out.status == "infeasible"
        assert "below the cost of what cannot be cut" in too_low.ruled_out.message


@pytest.mark.parametrize(("method", "values"), [("lowrank", {}), ("obs", {"factorize": True})])
def test_the_factors_of_convolutions_are_timed_and_not_priced_by_their_macs(method, values, tmp_path):
    model = {"name": "cnn", "channels": [20, 36], "head": []}  # These widths waste a part of a block.
    plan = timed_plan(
        small_study(model=model, budgets=[0.5], methods=[method], train={"epochs": 1}, finetune=0)
    )
    outcome = run_trial(plan.task, method, values, 0.5, tmp_path / "model")
    assert 0.45 <= outcome.figures["size"] <= 0.5 and any(name.endswith(".0.1") for name in outcome.widths)
    share = HARDWARE.share_of(load_model(tmp_path / "model"), plan.task)
    assert share == pytest.approx(outcome.figures["size"], abs=0.03 if values else 0.005)


@pytest.mark.parametrize("method", ["obs", "edmd", "lowrank"])
def test_heads_and_feed_forward_blocks_are_priced_too(method, tmp_path):
    plan = timed_plan(
        text_study(tmp_path, methods=[method], budgets=[0.8], finetune=0), hardware := Simulated()
    )
    outcome = run_trial(plan.task, method, plan.cells[0].first, 0.8, tmp_path / "model")
    assert 0.72 <= outcome.figures["size"] <= 0.8, outcome.message
    if method != "edmd":
        share = hardware.share_of(load_model(tmp_path / "model"), plan.task)
        assert share == pytest.approx(outcome.figures["size"], abs=0.01)


def test_until_the_layers_are_timed_macs_stand_in(tmp_path):
    tasks = (
        make_task(model=MODEL, size=size, train={"epochs": 1}, finetune=0) for size in ("latency", "macs")
    )
    untimed, by_macs = (run_trial(task, "obs", {}, 0.5, tmp_path / "model") for task in tasks)
    assert untimed.status == "complete" and untimed.widths == by_macs.widths


def prune_on(hardware, monkeypatch):
    monkeypatch.setattr(stage, "runtime_for", lambda *_: hardware)
    torch.manual_seed(0)
    hidden = [each for _ in range(3) for each in (nn.Linear(32, 32), nn.ReLU())]
    model, inputs = nn.Sequential(*hidden, nn.Linear(32, 4)), torch.randn(200, 32)
    small = prunetune.prune(model, "edmd", 0.9, inputs, size="latency", latency="torch", span="0:5", rank=32)
    return hardware.load(small)(inputs)() / hardware.load(model)(inputs)()


def test_prune_cuts_again_when_the_model_is_slower_than_the_table_said(monkeypatch, recwarn):
    assert prune_on(Simulated(surprise=2), monkeypatch) == pytest.approx(0.9, rel=0.1)
    assert not [each for each in recwarn if "latency" in str(each.message)]


def test_prune_gives_both_figures_when_no_cut_can_meet_the_budget(monkeypatch):
    with pytest.warns(UserWarning, match=r"budget of 0.9: missed. The table gives 0.\d+ .* took \d\.\d+ ±"):
        assert prune_on(Simulated(surprise=9), monkeypatch) > 1


def test_prune_refuses_a_latency_section_that_it_would_not_use():
    with pytest.raises(InputError, match='Add size="latency"'):
        prunetune.prune(nn.Linear(2, 2), "l1", 0.5, torch.ones(9, 2), latency={"batch_size": 8})
