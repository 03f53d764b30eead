"""Signals, and deaths of the driver and of a worker."""

import os
import random
import signal
import time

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
    orphaned_workers,
    outcomes,
    workers,
)
from tests.support.helpers import assert_mlflow_mirrors, command, small_study
from tests.support.servers import wait_until


def write_study(home, pause):
    home.mkdir()
    (home / "net.py").write_text(SLOW_NET)
    model = {"factory": "net.py:build", "args": {"diary": str(home / "diary"), "pause": pause}}
    study = small_study(model=model, budgets=[0.5], trials=5, seeds=[0, 1], methods=["hgnp"], method_epochs=6)
    (home / "study.yaml").write_text(
        dump(
            study
            | {
                "train": {"epochs": 2, "batch_size": 700},
                "search": {"ranges": "published", "max_concurrent": 1},
                "diagnostics": False,
            }
        )
    )


STOPS = ((signal.SIGKILL, "working"), (signal.SIGKILL, "starting"), (signal.SIGTERM, "working"))


@pytest.mark.slow
def test_a_study_that_is_disturbed_again_and_again_ends_as_an_undisturbed_one(tmp_path):
    write_study(home := tmp_path / "disturbed", pause=0.15)
    folder, generator = home / "out", random.Random(0)

    with driver("run", "study.yaml", "--out", "out", cwd=home) as process:
        wait_until(lambda: len(outcomes(folder)) >= 2)
        second = command("resume", "out", cwd=home)
        assert second.returncode == 2 and "another process" in second.stderr
        assert "is running" in command("status", "out", cwd=home).stdout
        os.killpg(process.pid, signal.SIGINT)
        assert "Go on with: prunetune resume out" in ending(process, 130)
    table, earlier = pd.read_csv(folder / "trials.csv"), outcomes(folder)
    assert len(table) == len(earlier) < 8
    assert_mlflow_mirrors(folder, table)
    assert "is interrupted" in command("status", "out", cwd=home).stdout

    def has_moved_on(since):
        return wait_until(lambda: (home / "diary").stat().st_size > since)

    stopped = []
    for stop, moment in STOPS:
        with driver("resume", "out", cwd=home) as process:
            if moment == "starting":
                wait_until(lambda: process.children())
            else:
                has_moved_on((home / "diary").stat().st_size)
            time.sleep(generator.uniform(0, 1.5))
            process.send_signal(stop)
            process.wait()
            stopped.append(process)  # Ray's agents outlive a killed driver by a minute.
        wait_until(lambda: not orphaned_workers(stopped[-1]))  # Or their diary would pass for the next run's.
        assert earlier.items() <= outcomes(folder).items()
        earlier = outcomes(folder)

    for checkpoint in (folder / "checkpoints").glob("[0-9]*"):
        checkpoint.write_bytes(checkpoint.read_bytes()[:-9])
    folder = folder.rename(home / "moved")
    with driver("resume", "moved", cwd=home) as process:
        has_moved_on((home / "diary").stat().st_size)
        workers(process)[0].kill()
        ending(process)
    trials = assert_whole(folder, 10, earlier)
    assert (
        "going on from" in (folder / "logs" / "study.log").read_text()
        and not (folder / "checkpoints").exists()
    )

    write_study(tmp_path / "calm", pause=0)
    calm = prunetune.run(tmp_path / "calm" / "study.yaml", tmp_path / "calm" / "out", quiet=True).trials
    columns = [*RESULT_COLUMNS, "param.mu", "param.bound", "train_macs"]
    pd.testing.assert_frame_equal(trials[columns], calm[columns])
    kept = trials[trials["selected"] | (trials["kind"] == "dense")]["trial"]
    assert sorted(int(path.stem) for path in (folder / "models").glob("*.safetensors")) == kept.tolist()
    for (stop, _), process in zip(STOPS, stopped, strict=True):
        output = ending(process, 130 if stop == signal.SIGTERM else -signal.SIGKILL)
        assert ("prunetune resume out" in output) == (stop == signal.SIGTERM)
