import os
import signal
import subprocess
from contextlib import suppress

import psutil

import prunetune
from search_spaces.yaml_text import dump
from tests.helpers import PRUNETUNE, assert_mlflow_mirrors, command, small_study, wait_until

STUDY = small_study(
    budgets=[0.5], trials=24, seeds=[0, 1], methods=["hgnp"], method_epochs=12, search={"scheduler": "none"}
)


def finished(folder):
    return prunetune.load(folder).trials if (folder / "trials.csv").exists() else []


def start(*arguments, cwd):
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    # A test run in the background inherits an ignored SIGINT, which a terminal's job does not.
    default = signal.signal(signal.SIGINT, signal.default_int_handler)
    driver = psutil.Popen([PRUNETUNE, *arguments], cwd=cwd, start_new_session=True, **output)
    signal.signal(signal.SIGINT, default)
    return driver


def workers(driver):
    found = []
    for process in driver.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            if " ".join(process.cmdline()).startswith("ray::Pruning"):
                found.append(process)
    return found


def assert_all_end(family):
    wait_until(
        lambda: not any(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in family), seconds=90
    )


def test_a_study_survives_ctrl_c_a_dead_worker_and_a_dead_driver(tmp_path):
    (tmp_path / "study.yaml").write_text(dump(STUDY))
    folder = tmp_path / "out"

    driver = start("run", "study.yaml", "--out", "out", cwd=tmp_path)
    try:
        wait_until(lambda: len(finished(folder)) >= 3)
        assert "is running" in command("status", "out", cwd=tmp_path).stdout
        second = command("resume", "out", cwd=tmp_path)
        assert second.returncode == 2 and "another process" in second.stderr
        family = driver.children(recursive=True)
    finally:
        os.killpg(driver.pid, signal.SIGINT)
    output, _ = driver.communicate(timeout=60)
    assert driver.returncode == 130 and "prunetune resume out" in output and "Traceback" not in output
    assert_all_end(family)
    interrupted = finished(folder)
    assert_mlflow_mirrors(folder, interrupted)
    assert "is interrupted" in command("status", "out", cwd=tmp_path).stdout

    driver = start("resume", "out", cwd=tmp_path)
    try:
        wait_until(lambda: len(finished(folder)) > len(interrupted))
        wait_until(lambda: workers(driver))[0].kill()
        wait_until(lambda: len(finished(folder)) > len(interrupted) + 3)
        family = driver.children(recursive=True)
    finally:
        driver.kill()
    assert driver.wait() == -signal.SIGKILL
    assert_all_end(family)
    killed = finished(folder)

    assert command("resume", "out", cwd=tmp_path).returncode == 0
    trials = finished(folder)
    assert trials["phase"].value_counts().to_dict() == {"search": 24, "dense": 2, "confirm": 1}
    assert set(trials["status"]) == {"complete"} and trials["trial"].tolist() == list(range(27))
    assert trials["seconds"][killed["trial"]].tolist() == killed["seconds"].tolist()
    assert_mlflow_mirrors(folder, trials)
