"""When the searcher has Tune start a worker, and that a study's end waits for none."""

import pytest

from orchestrator.cluster.capacity import Capacity, Machine
from orchestrator.ledger.ledger import Ledger
from orchestrator.search.dispatcher import Dispatcher
from orchestrator.search.plan import make_plan
from orchestrator.tune.searcher import CellSearcher, Finished
from search_spaces.reading.study_file import read_study
from tests.orchestrator.search.test_dispatcher import files_in
from tests.orchestrator.tune.test_retries import done
from tests.support.helpers import small_study
from trainables.worker.trainable import WORK


@pytest.fixture
def on_two_cores(tmp_path, monkeypatch):
    monkeypatch.setenv("PRUNETUNE_CACHE", str(tmp_path / "cache"))
    plan = make_plan(read_study(small_study(methods=["l1"], budgets=[0.5], trials=3, finetune=0)))
    dispatcher = Dispatcher(plan, Ledger(tmp_path / "study.db"), files_in(tmp_path))
    return CellSearcher(dispatcher, Capacity(plan.study, Machine(2, 0)), print)


@pytest.mark.parametrize("comes_up", [True, False])
def test_a_second_worker_starts_beside_the_first_stage_and_no_trial_waits_for_it(on_two_cores, comes_up):
    searcher = on_two_cores
    searcher.suggest("a")
    assert searcher.suggest("starter")[WORK] is None and searcher.suggest("b") is None
    if comes_up:
        searcher.on_trial_complete("starter", done())
        searcher.on_trial_complete("a", done())
        assert all(searcher.suggest(trial)[WORK] is not None for trial in "ab")
        return
    with pytest.raises(Finished):
        for _ in range(20):
            searcher.on_trial_complete("a", done())
            assert searcher.suggest("a")[WORK] is not None
