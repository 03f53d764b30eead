"""A latency study on a real Ray. Only the clock is simulated, so that the miss is certain."""

import pytest

import prunetune
from orchestrator.cluster import latency as timing
from tests.support.helpers import assert_mlflow_mirrors, small_study
from tests.support.simulated_hardware import Simulated
from trainables.latency import table as stage

pytestmark = pytest.mark.exhaustive


def test_a_winner_that_is_slower_than_the_table_said_is_cut_again(tmp_path, monkeypatch, capsys):
    for module in (timing, stage):
        monkeypatch.setattr(module, "runtime_for", lambda *_: Simulated(surprise=2, fixed=1000))
    study = small_study(
        model={"name": "mlp", "hidden": [64, 64, 64]},
        size="latency",
        budgets=[0.9, 0.05],
        methods={"edmd": {"span": "fc1:act3", "rank": None}, "l1": None, "koopman": None},
        **{"finetune": 0, "trials": 1, "seeds": [0, 1], "diagnostics": False},
    )
    results = prunetune.run(study, tmp_path / "study")
    trials, said = results.trials, capsys.readouterr().out
    won = trials[trials["selected"]]
    assert sorted(won["method"]) == ["edmd", "edmd", "l1", "l1"]
    assert won["latency_share"].tolist() == pytest.approx([0.9] * 4, rel=0.1)
    replaced = trials[(trials["status"] == "complete") & (trials["method"] == "edmd") & ~trials["selected"]]
    assert replaced["latency_share"].iloc[0] > 1
    assert {*trials[trials["method"] == "koopman"]["status"]} == {"not_applicable"}
    for words in ("Cutting those again", "budget 0.9 met", "0.05 is below the cost of what cannot be cut"):
        assert words in said
    kept = {int(file.stem) for file in (tmp_path / "study" / "models").glob("*.safetensors")}
    assert kept == {0, 1, *won["trial"]}  # The first two are the dense models.
    assert_mlflow_mirrors(tmp_path / "study", trials)
    assert prunetune.resume(tmp_path / "study").trials.equals(trials)
