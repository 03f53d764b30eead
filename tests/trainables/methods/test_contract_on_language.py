"""What every method promises on a language model, with equal widths, fewer blocks or a pattern."""

import pytest
import torch
from transformers import AutoModelForCausalLM

from orchestrator.search.plan import make_plan
from search_spaces.methods.registry import SETTINGS
from search_spaces.reading.study_file import read_study
from tests.support.helpers import FIVE, exhaustive_unless, files_beside, recovery_for, run_trial, task_from
from tests.support.language_models import DEPTH, KINDS, language_study, perplexity, trained_model
from trainables.checkpoint.model_file import load_for_the_user
from trainables.methods.edmd.block import TokenBlock
from trainables.methods.registry import make_method
from trainables.outcome import Outcome
from trainables.pipeline import prune_and_finetune
from trainables.storage.locations import Location
from trainables.training.resuming import Checkpointer

BUDGET = 0.7
MASKS = {
    "koopman": {},
    "magnitude": {},
    "gradient": {},
    "layer_shuffle": {},
    "obs": {"kind": "mask"},
    "random": {"kind": "mask"},
}
WITH_DEPTH = [
    name for name, settings in SETTINGS.items() if "depth" in settings.model_fields and name != "slimming"
]


@pytest.fixture(scope="module")
def tasks(tmp_path_factory):
    made = {}

    def task_for(kind="llama", uniform=True, **changes):
        if (key := repr((kind, uniform, changes))) not in made:
            study = language_study(
                tmp_path_factory.mktemp("text"), kind, diagnostics=kind == "llama", **changes
            )
            made[key] = task_from(study | {"model": {"name": study["model"], "uniform": uniform}})
        return made[key]

    return task_for


def finished(task, method, values, folder, budget=BUDGET):
    """The trial's outcome and its stored model, which must have the reported score by transformers' loss."""
    outcome = run_trial(task, method, values, budget, folder / "model")
    assert outcome.status == "complete" and "no diagnostics" not in outcome.message, outcome.message
    assert "not refitted" not in outcome.message
    model, test = load_for_the_user(folder / "model", folder), torch.from_numpy(task.data.test.inputs).long()
    assert outcome.figures["test_score"] == pytest.approx(perplexity(model, test), rel=1e-4)
    assert outcome.figures["size"] <= budget
    return outcome, model


def assert_its_folder_loads(model, folder):
    model.save_pretrained(folder / "saved")
    loaded = AutoModelForCausalLM.from_pretrained(folder / "saved")
    assert perplexity(loaded) == pytest.approx(perplexity(model), rel=1e-5)
    prompt = torch.tensor([[5, 9, 3]])
    with_cache, without = (
        each.generate(prompt, max_new_tokens=6, use_cache=each is model) for each in (model, loaded)
    )
    assert torch.equal(with_cache, without)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        pytest.param(kind, method, marks=() if kind == "llama" or method in FIVE else pytest.mark.exhaustive)
        for kind in KINDS
        for method in SETTINGS
        if method not in ("slimming", "lowrank")
    ],
)
def test_each_method_gives_a_model_that_transformers_loads(tasks, kind, method, tmp_path):
    values = recovery_for(method) | ({"dictionary": "hidden_units"} if method == "edmd" else {})
    values |= {"spectral": {"init": "dense"}}.get(method, {})
    outcome, model = finished(task := tasks(kind), method, values, tmp_path)
    assert_its_folder_loads(model, tmp_path)
    dense = task.objective.evaluate(task.initial_model(0), task.data.test)["score"]
    assert method == "scratch" or outcome.figures["test_score"] < 1.25 * dense
    assert method == "edmd" or outcome.figures["size"] > BUDGET - 0.02
    by_window = files_beside(tmp_path / "model").read_sample_scores()
    assert sum(by_window) / len(task.data.test) == pytest.approx(outcome.figures["test_score"], rel=1e-4)


@pytest.mark.parametrize("method", [exhaustive_unless(name in FIVE | {"obs"}, name) for name in WITH_DEPTH])
def test_each_method_that_cuts_can_drop_blocks_instead(tasks, method, tmp_path):
    values = {"depth": "only", "refit": True} | ({"init": "dense"} if method == "spectral" else {})
    _, model = finished(tasks(), method, values, tmp_path)
    assert len(model.model.layers) == model.config.num_hidden_layers == DEPTH - 2
    assert model.config.intermediate_size == tasks().initial_view(0).config.intermediate_size
    assert_its_folder_loads(model, tmp_path)


@pytest.mark.parametrize(("method", "pattern"), [*((name, "2:4") for name in MASKS), ("koopman", "3:8")])
def test_each_mask_keeps_to_a_pattern_through_the_refit(tasks, method, pattern, tmp_path):
    kept, of = map(int, pattern.split(":"))
    _, model = finished(tasks("gpt2"), method, MASKS[method] | {"pattern": pattern, "refit": True}, tmp_path)
    for name, weight in model.named_parameters():
        if weight.dim() == 2 and ".h." in name:  # A Conv1D stores its inputs first.
            assert ((weight.T.reshape(-1, of) != 0).sum(dim=1) == kept).all()
        else:
            assert weight.all()


@pytest.mark.parametrize("kind", ["llama", "gpt2"])
def test_edmd_replaces_mlps_where_blocks_may_differ(tasks, kind, tmp_path):
    _, model = finished(tasks(kind, uniform=False), "edmd", {"refit": True}, tmp_path, budget=0.85)
    assert any(isinstance(layer, TokenBlock) for layer in model.modules())
    assert perplexity(model) < 1.25 * perplexity(trained_model(kind))


@pytest.mark.parametrize(
    ("method", "values"), [("obs", {}), ("lowrank", {}), ("spline", {"factorize": True, "depth": True})]
)
def test_without_uniform_there_are_uneven_widths_and_factors(tasks, method, values, tmp_path):
    outcome, model = finished(tasks(uniform=False), method, values, tmp_path)
    assert outcome.figures["size"] > BUDGET - 0.03
    assert model.generate(torch.tensor([[5, 9]]), min_new_tokens=3, max_new_tokens=3).shape == (1, 5)


def test_the_plan_names_the_remedy_for_what_no_config_can_state(tmp_path):
    methods = {"lowrank": None, "rbf": {"method": "edmd", "dictionary": "rbf"}, "edmd": None, "spline": None}
    cells = make_plan(read_study(language_study(tmp_path, budgets=[BUDGET], methods=methods))).cells
    assert ["`uniform: false`" in cell.ruled_out.message for cell in cells[:2]] == [True, True]
    assert not cells[2].ruled_out and cells[2].first["dictionary"] == "hidden_units"
    assert "factorize" not in cells[3].searched


def test_without_a_budget_edmd_searches_runs_of_several_lengths(tmp_path):
    (cell,) = make_plan(read_study(language_study(tmp_path, methods=["edmd"]))).cells
    assert cell.space["span"].values == ("model.layers.2:model.layers.2", "model.layers.1:model.layers.2")


def test_rounds_that_have_dropped_blocks_go_on_from_a_checkpoint(tasks, tmp_path, monkeypatch):
    monkeypatch.setattr("trainables.training.resuming._LEAST_SECONDS", 0)
    monkeypatch.setattr("trainables.training.resuming._WORK_PER_WRITE", 0)

    def steps(file):
        method = make_method("taylor", {"depth": "only", "refit": True}, tasks(method_epochs=2), 0, BUDGET)
        return prune_and_finetune(
            method, outcome := Outcome(), Checkpointer(Location(tmp_path / file))
        ), outcome

    next(steps("interrupted")[0])
    scores = []
    for run, outcome in map(steps, ("interrupted", "whole")):
        list(run)
        scores.append(outcome.figures["pruned_score"])
    assert scores[0] == pytest.approx(scores[1], rel=1e-5)
