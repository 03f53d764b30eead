"""When the searcher has Tune start a worker, and that a study's end waits for none."""

import time

import pytest

from orchestrator.cluster.capacity import Capacity
from orchestrator.cluster.machine import Machine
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
    plan = make_plan(read_study(small_study(methods=["hgnp"], budgets=[0.5], trials=3, finetune=0)))
    dispatcher = Dispatcher(plan, Ledger(tmp_path / "study.db"), files_in(tmp_path))
    return CellSearcher(dispatcher, Capacity(plan.study, Machine(2, 0)), print, spares_a_core=True)


def test_brief_work_stays_on_one_worker(on_two_cores):
    searcher = on_two_cores
    while (config := searcher.suggest("a")) != searcher.FINISHED:
        searcher.attempts["a"].heard_at = time.monotonic() + 600
        assert config[WORK] is not None and searcher.suggest("b") is None
        searcher.on_trial_complete("a", done())


@pytest.mark.parametrize("comes_up", [True, False])
def test_longer_work_starts_the_last_worker_and_no_trial_waits_for_it(on_two_cores, comes_up):
    searcher = on_two_cores
    searcher.suggest("a")
    searcher.attempts["a"].heard_at = time.monotonic() - 3
    assert searcher.suggest("starter")[WORK] is None and searcher.suggest("b") is None
    if comes_up:
        searcher.on_trial_complete("starter", done())
        assert searcher.suggest("b")[WORK] is not None
        return
    with pytest.raises(Finished):
        for _ in range(20):
            searcher.on_trial_complete("a", done())
            assert searcher.suggest("a")[WORK] is not None
