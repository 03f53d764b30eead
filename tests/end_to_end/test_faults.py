"""Trials that overrun, a full disk, a shared cache, and an MLflow server that comes and goes."""

import shutil
import subprocess
from contextlib import closing

import pandas as pd
import pytest

import prunetune
from search_spaces.reading.yaml_text import dump
from tests.support.faults import (
    RESULT_COLUMNS,
    SLOW_NET,
    assert_whole,
    driver,
    ending,
    files_holding,
    outcomes,
)
from tests.support.helpers import command, mlflow_runs, small_study
from tests.support.servers import Relay, free_port, kill_family, mlflow_command, request, running, wait_until

UNRULY = """
import os, signal, time
import prunetune, torch

class Unruly(prunetune.UnitMethod):
    class Settings(prunetune.Settings):
        fault: str = "none"

    def score(self, model, layer):
        if self.settings.fault == "hang":
            time.sleep(1000)
        if self.settings.fault == "allocate":
            torch.empty(1 << 58)
        if self.settings.fault == "killed":
            os.kill(os.getpid(), signal.SIGKILL)  # As the kernel does when memory runs out.
        return layer.weight.norm(dim=1)
"""


@pytest.mark.exhaustive
def test_overrunning_trials_fail_with_the_reason_while_another_study_shares_the_cache(tmp_path):
    (tmp_path / "unruly.py").write_text(UNRULY)
    faults = {"method": "unruly.py:Unruly", "fault": ["none", "hang", "allocate", "killed"]}
    shared = small_study(budgets=[0.5], train={"epochs": 20, "lr": 0.0123}, diagnostics=False)
    # A sound trial takes a second, but a new worker's first one waits for imports, on busy cores.
    search = {"ranges": "published", "sampler": "grid", "trial_timeout": 25}
    (tmp_path / "a.yaml").write_text(
        dump(shared | {"methods": {"l1": {"scope": "layer"}, "unruly": faults}, "search": search})
    )
    (tmp_path / "b.yaml").write_text(dump(shared | {"methods": {"l1": {"scope": "layer", "refit": False}}}))
    with driver("run", "a.yaml", cwd=tmp_path) as first, driver("run", "b.yaml", cwd=tmp_path) as second:
        ending(second), ending(first)

    a, b = assert_whole(tmp_path / "studies/a", 7), assert_whole(tmp_path / "studies/b", 3)
    same = [each[each["method"] != "unruly"][RESULT_COLUMNS[1:]].reset_index(drop=True) for each in (a, b)]
    pd.testing.assert_frame_equal(*same)
    by_fault = a.dropna(subset="param.fault").set_index("param.fault")
    assert by_fault["status"].tolist() == ["complete", "failed", "failed", "failed"]
    assert "search.trial_timeout, 25 s" in by_fault["message"]["hang"]
    assert all("ran out of memory" in by_fault["message"][fault] for fault in ("allocate", "killed"))


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    if (
        not shutil.which("mount")
        or subprocess.run(["mount", "-t", "tmpfs", "-o", "size=40m", "tmpfs", disk]).returncode
    ):
        pytest.skip("needs the right to mount a small disk")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def slow_study(home, **changes):
    (home / "net.py").write_text(SLOW_NET)
    model = {"factory": "net.py:build", "args": {"diary": str(home / "diary"), "pause": 0.3}}
    methods = {"spline": {"rho": [0.01, 0.05, 0.1, 0.2, 0.3, 0.4]}}
    study = small_study(model=model, budgets=[0.5], methods=methods, train={"epochs": 1, "batch_size": 700})
    (home / "study.yaml").write_text(
        dump(study | {"diagnostics": False, "search": {"ranges": "published", "max_concurrent": 1}} | changes)
    )


@pytest.mark.exhaustive
def test_a_full_disk_stops_the_study_and_fails_no_trial(tmp_path, small_disk):
    slow_study(tmp_path)
    folder = small_disk / "out"
    with driver("run", "study.yaml", "--out", folder, cwd=tmp_path) as process:
        wait_until(lambda: len(outcomes(folder)) >= 3)
        while process.poll() is None:  # Again and again, since the study deletes what has lost.
            subprocess.run(
                ["dd", "if=/dev/zero", f"of={small_disk}/filler", "bs=64k", "oflag=append", "conv=notrunc"],
                capture_output=True,
            )
            subprocess.run(["sleep", "0.1"])
        last_line = ending(process, 1).splitlines()[-1]
    assert ("No space left" in last_line or "disk is full" in last_line) and "prunetune resume" in last_line
    (small_disk / "filler").unlink()
    earlier = outcomes(folder)
    prunetune.resume(folder, quiet=True)
    assert set(assert_whole(folder, 8, earlier)["status"]) == {"complete"}


@pytest.mark.exhaustive
def test_trials_never_wait_for_an_mlflow_server_that_is_down_restarted_or_silent(tmp_path):
    slow_study(tmp_path)
    folder, port = tmp_path / "out", free_port()
    start = mlflow_command(tmp_path, port), tmp_path / "server.log"
    with closing(Relay(port)) as relay, running(*start) as server:
        direct, uri = f"http://127.0.0.1:{port}", f"http://me:pa55word@127.0.0.1:{relay.port}"
        wait_until(lambda: request(f"{direct}/health"))
        with driver("run", "study.yaml", "--out", folder, cwd=tmp_path, MLFLOW_TRACKING_URI=uri) as process:
            wait_until(lambda: mlflow_runs(folder, direct)[2])
            relay.open.clear()
            wait_until(lambda: len(outcomes(folder)) == 8 and (folder / "report.html").exists())
            kill_family(server)
            relay.open.set()
            output = ending(process)
        assert "prunetune sync" in output and "pa55word" not in output and not (folder / "mlflow.db").exists()

        with pytest.raises(prunetune.WorkError, match="MLflow still lacks some runs"):
            prunetune.sync(folder, overrides=[f"tracking.uri={uri}"])
        with running(*start):
            wait_until(lambda: request(f"{direct}/health"))
            synced = command("sync", folder, "--set", f"tracking.uri={uri}", cwd=tmp_path)
            assert (synced.returncode, synced.stdout) == (0, "MLflow has all 8 trials.\n")
            assert_whole(folder, 8, uri=direct)
    assert files_holding(tmp_path, "pa55word") == []
