"""The tracker and its process, on a real ledger and a real MLflow database."""

import subprocess
import sys

import psutil
import pytest

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.rows import TrialSpec
from orchestrator.ledger.table import trials_table
from orchestrator.tracking import messages
from orchestrator.tracking.tracker import Tracker
from search_spaces.reading.study_file import read_study
from tests.support.helpers import mlflow_runs, small_study
from tests.support.servers import wait_until
from trainables.outcome import Outcome

KILLED_DRIVER = """
import pathlib, sys
from orchestrator.ledger.folder import StudyFolder
from orchestrator.tracking.process import WriterProcess
from search_spaces.records.facts import StudyFacts

folder = StudyFolder(pathlib.Path(sys.argv[1]))
writer = WriterProcess(folder.read_study(), folder)
list(writer.steps("open", StudyFacts(id="id")))
print("open", flush=True)
input()
"""

WATCHED_DRIVER = """
import pathlib, sys, threading
from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.rows import TrialSpec
from orchestrator.tracking.tracker import Tracker
from trainables.outcome import Outcome

def print_side_imports(event, arguments):
    if event == "import" and threading.current_thread() is not threading.main_thread():
        print(arguments[0])

folder = StudyFolder(pathlib.Path(sys.argv[1]))
(ledger := Ledger(folder.ledger_file)).update_facts(id="id")
ledger.finish(row := ledger.add(TrialSpec("dense", "dense", "dense", None, 0, "dense")), Outcome("failed"))
sys.addaudithook(print_side_imports)
assert Tracker(folder.read_study(), ledger, folder, print).close(None) is None
assert row.later_values["mlflow_run_id"] and "mlflow" not in sys.modules
"""


@pytest.fixture
def folder(tmp_path):
    (folder := StudyFolder(tmp_path)).logs.mkdir()
    folder.write_study(read_study(small_study()))
    return folder


def writers(parent):
    return [each for each in parent.children() if "tracking.process" in " ".join(each.cmdline())]


@pytest.mark.parametrize("fault", ["it dies", "its answer cannot be read"])
def test_a_writer_is_replaced_after_a_fault_and_each_row_still_has_one_run(
    fault, folder, monkeypatch, caplog
):
    ledger = Ledger(folder.ledger_file)
    ledger.update_facts(id="id", finished=True)
    tracker = Tracker(folder.read_study(), ledger, folder, warn=print)

    def finish_one(seed):
        row = ledger.add(TrialSpec("dense", "dense", "dense", None, seed, "dense"))
        ledger.finish(row, Outcome("failed", "no reason"))
        tracker.notice(row)
        return row

    first = finish_one(0)
    wait_until(lambda: first.later_values)
    if fault == "it dies":
        (writer,) = writers(psutil.Process())
        writer.kill()
        finish_one(1)
    else:
        with monkeypatch.context() as patch:
            patch.delattr(messages, "Written")
            finish_one(1)
            wait_until(lambda: "Can't get attribute 'Written'" in caplog.text, seconds=30)

    assert tracker.close(None) is None and writers(psutil.Process()) == []
    _, _, runs = mlflow_runs(folder.path)
    assert sorted(run.info.run_id for run in runs) == sorted(trials_table(ledger.rows)["mlflow_run_id"])
    assert [run.info.status for run in runs] == ["FAILED", "FAILED"]


def test_the_trackers_thread_imports_nothing_and_the_driver_never_imports_mlflow(folder):
    ran = subprocess.run([sys.executable, "-c", WATCHED_DRIVER, folder.path], capture_output=True, text=True)
    assert (ran.returncode, ran.stdout) == (0, ""), ran.stderr


def test_the_writer_does_not_outlive_a_killed_driver(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with psutil.Popen([sys.executable, "-c", KILLED_DRIVER, folder.path], **pipes) as driver:
        assert driver.stdout.readline() == b"open\n"
        (writer,) = writers(driver)
        driver.kill()

    def has_ended():
        try:
            return writer.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert wait_until(has_ended, seconds=20)
