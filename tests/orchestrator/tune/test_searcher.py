"""When the searcher has Tune take a worker, and when it ends the study."""

import pytest
from ray.tune.search import Searcher

from orchestrator.cluster.capacity import Capacity, Machine
from orchestrator.ledger.ledger import Ledger
from orchestrator.search.dispatcher import Dispatcher
from orchestrator.search.plan import make_plan
from orchestrator.tune.searcher import CellSearcher
from search_spaces.reading.study_file import read_study
from tests.orchestrator.search.test_dispatcher import files_in
from tests.orchestrator.tune.test_retries import done
from tests.support.helpers import small_study
from trainables.training.dense import DenseRun
from trainables.worker.trainable import WORK


@pytest.fixture
def on_two_cores(tmp_path, monkeypatch):
    monkeypatch.setenv("PRUNETUNE_CACHE", str(tmp_path / "cache"))
    plan = make_plan(read_study(small_study(methods=["l1"], budgets=[0.5], trials=3, finetune=0)))
    dispatcher = Dispatcher(plan, Ledger(tmp_path / "study.db"), files_in(tmp_path))
    return CellSearcher(dispatcher, Capacity(plan.study, Machine(2, 0)), print)


def test_no_trial_takes_a_worker_before_its_stage_exists(on_two_cores):
    searcher = on_two_cores
    assert searcher.suggest("a")[WORK] == DenseRun(0) and searcher.suggest("b") is None
    searcher.on_trial_complete("a", done())
    assert [searcher.suggest(trial)[WORK].method for trial in "ab"] == ["dense", "l1"]


def test_the_search_ends_with_its_last_trial(on_two_cores):
    searcher, ended = on_two_cores, 0
    while (offer := searcher.suggest("a")) != Searcher.FINISHED:
        assert offer[WORK] and (ended := ended + 1) < 20
        searcher.on_trial_complete("a", done())
    assert ended > 3 and not searcher.attempts
