"""Work that runs out of memory or loses its worker, and failed rows that are opened again."""

from contextlib import closing

import optuna
import pytest
import torch

from orchestrator.cluster.capacity import Capacity, Machine
from orchestrator.ledger.folder import sqlite_url
from orchestrator.ledger.ledger import Ledger
from orchestrator.search.dispatcher import Dispatcher
from orchestrator.search.plan import make_plan
from orchestrator.tune import searcher
from orchestrator.tune.searcher import CellSearcher
from search_spaces.reading.study_file import read_study
from tests.orchestrator.search.test_dispatcher import files_in
from tests.support.helpers import make_task, run_trial, small_study
from trainables.methods.edmd.spans import Span
from trainables.outcome import Epoch, Outcome
from trainables.training.dense import DenseRun
from trainables.trial import note_failure
from trainables.worker import trainable
from trainables.worker.grants import GrantedResources
from trainables.worker.trainable import OUTCOME, RESOURCES, WORK, PruningTrainable


def out_of_memory(epochs=0):
    outcome = Outcome(history=[Epoch("train", 1, 9, 1, 0.5, 1)] * epochs)
    note_failure(outcome, torch.OutOfMemoryError("CUDA out of memory."))
    return {OUTCOME: outcome}


def done(status="complete"):
    return {OUTCOME: Outcome(status, figures={"val_score": 0.9, "size": 0.5})}


@pytest.fixture
def searching(tmp_path, monkeypatch):
    monkeypatch.setenv("PRUNETUNE_CACHE", str(tmp_path / "cache"))
    for name in ("_PAUSE", "_LAST_PAUSE", "_REST_SECONDS"):
        monkeypatch.setattr(searcher, name, 0)

    def start(machine, **changes):
        """Its first work is the dense run. HGNP's trials do not wait for that."""
        study = small_study(methods=["hgnp"], budgets=[0.5], trials=3, finetune=0, **changes)
        plan = make_plan(read_study(study))
        dispatcher = Dispatcher(plan, Ledger(tmp_path / "study.db"), files_in(tmp_path))
        return CellSearcher(dispatcher, Capacity(plan.study, machine), say=lambda _: None)

    return start


def test_a_stage_is_tried_again_and_at_last_with_the_gpu_to_itself(searching):
    found, shares = searching(Machine(8, 1), resources={"gpu": 0.25}), []
    for name in "abc":
        shares.append(found.suggest(name)[RESOURCES].gpu)
        assignment = found.attempts[name].assignment
        assert str(assignment) == "dense training (seed 0)" and assignment.outcome.status == "running"
        found.on_trial_complete(name, out_of_memory())
    assert shares == [0.25, 0.25, 1]
    assert assignment.outcome.status == "failed" and "resume --retry-failed" in assignment.outcome.message


@pytest.mark.parametrize(("gpus", "resources"), [(1, {"gpu": 0.25}), (0, {})])
def test_a_last_try_waits_for_the_others_and_no_new_work_takes_its_room(gpus, resources, searching):
    found = searching(Machine(4, gpus), resources=resources)
    stage, _ = found.suggest("a"), found.suggest("other")
    found.on_trial_complete("a", out_of_memory())
    assert found.suggest("b") == stage
    found.on_trial_complete("b", out_of_memory())
    assert found.suggest("c") is None and found.needs_a_whole_gpu == bool(gpus)
    found.on_trial_complete("other", done())
    last = found.suggest("c")
    assert last[WORK] == stage[WORK] and last[RESOURCES].alone and found.suggest("d") is None
    found.on_trial_complete("c", done())
    assert not found.suggest("d")[RESOURCES].alone


def test_work_that_gains_an_epoch_each_time_is_never_given_up(searching):
    found = searching(Machine(1, 0))
    for epochs in range(1, 7):
        assert not found.suggest("a")[RESOURCES].alone
        found.on_trial_complete("a", out_of_memory(epochs))


def test_work_whose_worker_keeps_dying_is_offered_once_more_and_fails_with_rays_reason(searching):
    found = searching(Machine(1, 0))
    first, assignment = found.suggest("a"), found.attempts["a"].assignment
    found.on_trial_complete("a", error=True)
    assert assignment.outcome.status == "running" and found.suggest("b")[WORK] == first[WORK]
    found.attempts["b"].cause_of_death = "Task was killed due to the node running low on memory."
    found.on_trial_complete("b", error=True)
    assert assignment.outcome.status == "failed" and "Ray ended its worker" in assignment.outcome.message


def test_any_other_failure_is_a_result(searching):
    found = searching(Machine(1, 0))
    first = found.suggest("a")
    found.on_trial_complete("a", done("failed"))
    assert found.suggest("b")[WORK] != first[WORK]


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        torch.OutOfMemoryError("HIP out of memory."),
        RuntimeError("CUDA error: out of memory"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        RuntimeError("cuDNN error: CUDNN_STATUS_ALLOC_FAILED"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory"),
    ],
)
def test_a_gpu_that_is_too_full_to_begin_on_fails_the_try_and_not_the_study(error, monkeypatch):
    def full(_):
        raise error

    monkeypatch.setattr(trainable, "settle_into", full)
    worker = object.__new__(PruningTrainable)  # Tune's own constructor needs a running Ray.
    worker.setup({WORK: DenseRun(0), RESOURCES: GrantedResources(1, 1, True)}, make_task(), None, None)
    result = worker.step()
    assert result["done"] and result[OUTCOME].out_of_memory


def test_a_lack_of_memory_is_not_taken_for_a_model_that_the_method_does_not_suit(tmp_path, monkeypatch):
    replace = Span.replace

    def then_full(span, model, block):
        def full(*_):
            raise torch.OutOfMemoryError("CUDA out of memory.")

        replace(span, model, block)
        model.register_forward_pre_hook(full)

    monkeypatch.setattr(Span, "replace", then_full)
    assert run_trial(make_task(), "edmd", {"rank": 4}, 0.8, tmp_path / "model").out_of_memory


def test_a_reopened_row_keeps_its_number_and_settings_through_any_restart(searching, tmp_path):
    found, file = searching(Machine(1, 0)), tmp_path / "study.db"
    for status in ("complete", "complete", "complete", "failed", "failed"):  # A stage, dense, and the search.
        found.suggest("a")
        found.on_trial_complete("a", done(status))

    def restart(change=lambda _: None):
        with closing(Ledger(file)) as ledger:
            ledger.recover()
            change(ledger)
        with closing(Ledger(file)) as ledger:
            assert [(row.trial, row.spec) for row in ledger.rows] == begun
            return [(row.outcome.status, row.attempt) for row in ledger.rows[2:]]

    def again(ledger, number, status):
        ledger.reopen(ledger.rows[number])
        ledger.finish(ledger.rows[number], done(status)[OUTCOME])

    begun = [(row.trial, row.spec) for row in Ledger(file).rows]
    assert restart(lambda ledger: ledger.reopen(ledger.rows[3])) == [("failed", 0), ("running", 1)]
    assert restart(lambda ledger: ledger.finish(ledger.rows[3], Outcome("failed"))) == [
        ("failed", 0),
        ("failed", 1),
    ]
    assert restart(lambda ledger: again(ledger, 2, "complete")) == [("complete", 1), ("failed", 1)]
    assert restart(lambda ledger: again(ledger, 3, "complete")) == [("complete", 1), ("complete", 2)]
    trials = optuna.load_study(study_name="hgnp @ 0.5", storage=sqlite_url(file)).trials
    assert sorted(trial.params["mu"] for trial in trials if trial.value) == sorted(
        spec.values["mu"] for _, spec in begun[1:]
    )
