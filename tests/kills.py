"""Kills the driver at 30 seeded moments of one study, which must then end exactly as an undisturbed one.

Run it with `make kills`, or `python -m tests.kills SEED` for other moments.
"""

import os
import random
import signal
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import prunetune
from orchestrator.libraries import STAY_LOCAL
from search_spaces.reading.yaml_text import dump
from search_spaces.records.columns import LATENCIES
from tests.support.faults import assert_whole, driver, ending, outcomes
from tests.support.helpers import FIVE, small_study
from tests.support.servers import wait_until

WHILE_STARTING, AMONG_TRIALS, WHILE_ENDING = 5, 20, 4  # And one as the study begins.
STUDY = small_study(
    model={"name": "mlp", "hidden": [64, 48, 32]},
    train={"epochs": 8, "batch_size": 16, "lr": 0.02},
    finetune={"epochs": 4},
    budgets=[0.6, 0.4],
    trials=5,
    seeds=[0, 1],
    methods=sorted(FIVE),
    search={"max_concurrent": 1},  # With more, TPE and ASHA see results in the order in which they arrive.
)
VARYING = ["seconds", "mlflow_run_id", *LATENCIES]


def moments(rows, generator):
    """How many trials must have ended, and the seconds to wait from then. None counts from the start."""
    among = [
        (count, generator.uniform(0, 1)) for count in sorted(generator.sample(range(rows - 3), AMONG_TRIALS))
    ]
    for _ in range(WHILE_STARTING):
        among.insert(generator.randrange(len(among)), (None, generator.uniform(0, 10)))
    # The first meets the first writes of the ledger and MLflow, and the last ones the timing and the report.
    return [(0, generator.uniform(0, 0.5)), *among] + [
        (rows, generator.uniform(0, 4)) for _ in range(WHILE_ENDING)
    ]


def main(lab, seed):
    for name in ("calm", "killed"):
        (lab / name).mkdir()
        (lab / name / "study.yaml").write_text(dump(STUDY))

    def run(name):
        """Each has its own cache, so that the killed one computes its stages too."""
        return driver(
            "run", "study.yaml", "--out", "out", cwd=lab / name, PRUNETUNE_CACHE=str(lab / name / "cache")
        )

    with run("calm") as process:
        ending(process)
    calm, folder, earlier = prunetune.load(lab / "calm/out"), lab / "killed/out", {}
    killed = []
    for number, (count, seconds) in enumerate(moments(rows := len(calm.trials), random.Random(seed)), 1):
        with run("killed") as process:
            if count is not None:
                process.stdout.readline()  # It has planned the study, and holds its folder.
                wait_until(lambda count=count: len(outcomes(folder)) >= count, seconds=900)
            time.sleep(seconds)
            process.kill()
            assert process.wait() == -signal.SIGKILL, "the driver had already ended"
            killed.append(process)  # The next starts at once, beside whatever Ray has left running.
        now = outcomes(folder)
        assert earlier.items() <= now.items(), "a finished trial has changed"
        print(f"Kill {number}: {len(now)} of {rows} trials had ended.", flush=True)
        earlier = now
    with run("killed") as process:
        ending(process)
    for process in killed:
        ending(process, -signal.SIGKILL)

    trials = assert_whole(folder, rows, earlier)
    pd.testing.assert_frame_equal(
        *(each.drop(columns=VARYING) for each in (trials, calm.trials)), check_exact=True
    )
    killed_models, calm_models = (
        {file.name: file.read_bytes() for file in (each / "models").iterdir()} for each in (folder, calm.path)
    )
    assert not (changed := {name for name, _ in killed_models.items() ^ calm_models.items()}), changed
    print(
        f"Passed. All {rows} trials, and {len(calm_models)} files of models, equal the undisturbed study's."
    )


if __name__ == "__main__":
    os.environ.update(STAY_LOCAL)
    for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI"):
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory(prefix="prunetune-") as lab:
        main(Path(lab), int(sys.argv[1]) if sys.argv[1:] else 0)
