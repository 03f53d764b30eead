"""A real `mlflow server`, behind a proxy that refuses or holds some requests."""

import signal
import threading
import time
from contextlib import closing

import psutil
import pytest

from orchestrator.tracking import messages
from orchestrator.tracking import tracker as tracker_module
from orchestrator.tracking.guarded_writes import signs_of_life
from orchestrator.tracking.store import connect
from orchestrator.tracking.writer import RunWriter
from tests.orchestrator.tracking.proxy import Proxy
from tests.orchestrator.tracking.studies import MadeUpStudy, files_of
from tests.support.servers import free_port, mlflow_command, request, running, wait_until

pytestmark = pytest.mark.slow

LONG = "x" * 6000


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    home, port = tmp_path_factory.mktemp("server"), free_port()
    warm = MadeUpStudy(home / "study", uri=f"sqlite:///{home}/mlflow.db")
    connect(warm.study, warm.folder)  # Quicker than the server's own migrations.
    with running(mlflow_command(home, port), home / "server.log"):
        wait_until(lambda: request(f"http://127.0.0.1:{port}/api/2.0/mlflow/experiments/get?experiment_id=0"))
        yield port


@pytest.fixture
def direct(port):
    return f"http://127.0.0.1:{port}"


@pytest.fixture
def proxy(port, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")  # As in the writer's process.
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "20")
    with closing(Proxy(port)) as proxy:
        yield proxy


@pytest.fixture
def made(proxy, tmp_path):
    return MadeUpStudy(tmp_path, uri=proxy.uri.replace("//", "//me:pa55word@"))


def faults(answers):
    return [each.problem for each in answers if isinstance(each, messages.Fault)]


def models_of(client, parent):
    return client.search_logged_models([parent.info.experiment_id])


def test_failed_files_hold_up_no_run_are_warned_of_once_and_are_sent_at_the_end(made, proxy, direct):
    proxy.rule = lambda request: 500 if request.method == "PUT" else None
    tracker = made.tracker()
    try:
        for _ in range(2):
            tracker.notice(made.add_winner(note=LONG))
        wait_until(lambda: made.warnings, seconds=40)
        tracker.notice(last := made.add_winner())
        wait_until(lambda: last.later_values and made.runs(direct)[2][-1].info.status == "FINISHED")
        client, _, runs = made.runs(direct)
        assert [(run.info.status, run.data.metrics["error"]) for run in runs] == [("FINISHED", 0.25)] * 3
        assert not any(files_of(client, run) for run in runs[:2])
    finally:
        proxy.rule = lambda request: None
        problem = tracker.close(None)

    (warning,) = made.warnings
    assert "#0 m0" in warning and "500" in warning and "prunetune sync" in warning
    assert problem is None and [len(files_of(client, run)) for run in runs] == [2, 2, 1]
    assert "pa55word" not in warning + made.folder.log_file.read_text()


def test_a_wrong_password_is_warned_of_while_the_study_runs(made, proxy):
    proxy.rule = lambda request: 401
    tracker = made.tracker()
    try:
        (warning,) = wait_until(lambda: made.warnings, seconds=40)
    finally:
        problem = tracker.close(made.publication())
    assert "refused the login" in problem and "MLFLOW_TRACKING_PASSWORD" in problem and problem in warning
    assert made.warnings == [warning] and "pa55word" not in warning + made.folder.log_file.read_text()


def test_the_first_file_of_each_kind_fails_alone_and_the_next_sync_adds_it(made, proxy, direct):
    for _ in range(4):
        made.add_winner(model_bytes=10 if len(made.ledger.rows) < 2 else 0, note=LONG)
    kinds = ["long-values/", "data.json", "report.html", "picture.svg", "model.safetensors"]
    unmet = set(kinds)

    def refuse_each_once(request):
        met = {kind for kind in unmet if request.method == "PUT" and kind in request.path}
        unmet.difference_update(met)
        return 500 if met else None

    def held():
        client, parent, runs = made.runs(direct)
        assert {run.info.status for run in [parent, *runs]} == {"FINISHED"}
        files = [file for run in [parent, *runs] for file in files_of(client, run)]
        counts = [sum(kind in file for file in files) for kind in [*kinds[:-1], "trials.csv"]]
        return counts, sorted(model.status for model in models_of(client, parent))

    proxy.rule = refuse_each_once
    assert len(faults(made.write(made.publication()))) == len(kinds)
    # A winner's diagnostics get a second try with its pictures.
    assert held() == ([3, 4, 0, 3, 1], ["FAILED", "READY"])
    assert faults(made.write(made.publication())) == []
    assert held() == ([4, 4, 1, 4, 1], ["READY", "READY"])


def test_a_row_whose_values_are_refused_still_ends_and_the_next_is_whole(made, proxy, direct):
    made.add_winner(note="unwelcome"), made.add_winner()
    proxy.rule = lambda request: 400 if b"unwelcome" in request.body else None
    (problem,) = faults(made.write())
    assert "#0 m0" in problem and "400" in problem
    runs = made.runs(direct)[2]
    assert [(run.info.status, "size" in run.data.metrics) for run in runs] == [
        ("FINISHED", False),
        ("FINISHED", True),
    ]

    proxy.rule = lambda request: None
    assert faults(made.write()) == []
    assert made.runs(direct)[2][0].data.metrics == runs[1].data.metrics


@pytest.mark.parametrize("silent", ["", "runs/create", "mlflow-artifacts"], ids=["all", "runs", "files"])
def test_silence_does_not_cost_a_timeout_for_each_row(silent, made, proxy, direct, monkeypatch):
    rows, facts = [made.add_winner() for _ in range(5)], made.ledger.facts
    list((writer := RunWriter(made.study, made.folder)).open(facts))
    if silent == "mlflow-artifacts":
        for row in rows:
            list(writer.write(row, True))
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "2" if silent else "1")
    proxy.rule = lambda request: proxy.hold(request) if silent in request.path else None
    if silent == "mlflow-artifacts":
        assert faults(writer.conclude(rows, facts, made.publication()))
    else:
        with pytest.raises(Exception, match="timed out"):
            list(writer.conclude(rows, facts, None))
    assert len(proxy.held) == 2


@pytest.mark.parametrize("course", ["it is slow", "the server falls silent", "Ctrl-C"])
def test_an_upload_is_waited_for_while_the_server_answers(course, made, proxy, direct, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "3")
    row = made.add_winner(model_bytes=10_000_000)

    def at_the_model(request):
        if "model.safetensors" not in request.path:
            return None
        if course == "it is slow":
            monkeypatch.setattr(tracker_module, "_SILENT_SECONDS", 3)
            return time.sleep(5)
        if course == "Ctrl-C":
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        else:
            monkeypatch.setattr(tracker_module, "_SILENT_SECONDS", 1)
            proxy.rule = proxy.hold
        return proxy.hold(request)

    proxy.rule, tracker = at_the_model, made.tracker()
    if course == "Ctrl-C":
        before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
        with pytest.raises(KeyboardInterrupt):
            tracker.close(made.publication())
        signal.signal(signal.SIGINT, before)
    elif course == "it is slow":
        assert tracker.close(made.publication()) is None
    else:
        assert "stopped answering" in tracker.close(made.publication())
    assert not [each for each in psutil.Process().children() if "tracking.process" in str(each.cmdline())]
    client, parent, _ = made.runs(direct)
    assert [(model.source_run_id, model.status) for model in models_of(client, parent)] == [
        (row.later_values["mlflow_run_id"], "READY" if course == "it is slow" else "PENDING")
    ]


def test_an_upload_that_has_no_timeout_of_its_own_is_given_up(monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "1")
    never = threading.Event()
    with pytest.raises(TimeoutError, match="has not ended"):
        list(signs_of_life(lambda: never.wait(30), 0, ping=lambda: None))
    never.set()
