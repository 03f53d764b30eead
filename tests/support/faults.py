"""Starting, watching and judging a study that is to be disturbed."""

import json
import os
import re
import signal
import sqlite3
import subprocess
from contextlib import closing, contextmanager, suppress

import psutil

import prunetune
from tests.support.helpers import PRUNETUNE, assert_mlflow_mirrors
from tests.support.servers import kill_family, wait_until

# Its epochs take time, but no CPU. It notes each step of training, and what its worker was granted.
SLOW_NET = """
import os, time
import torch
from torch import nn

class Net(nn.Sequential):
    def forward(self, x):
        if self.training and len(x) > 100 and "RAY_RAYLET_PID" in os.environ:
            import ray, threadpoolctl
            granted = ray.get_runtime_context().get_assigned_resources()
            pools = threadpoolctl.threadpool_info()
            threads = {torch.get_num_threads(), *(pool["num_threads"] for pool in pools)}
            with open(self.diary, "a") as diary:
                print(self[1].out_features, granted.get("GPU", 0), *threads, file=diary)
            time.sleep(self.pause)
        return super().forward(x)

def build(diary, pause):
    net = Net(nn.Flatten(), nn.Linear(64, 24), nn.BatchNorm1d(24), nn.ReLU(), nn.Linear(24, 10))
    net.diary, net.pause = diary, pause
    return net
"""
RESULT_COLUMNS = [
    "trial",
    "method",
    "seed",
    "phase",
    "status",
    "selected",
    "val_accuracy",
    "test_accuracy",
    "params",
]


@contextmanager
def driver(*arguments, cwd, prefix=(), **variables):
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    # A test run in the background inherits an ignored SIGINT, which a terminal's job does not.
    default = signal.signal(signal.SIGINT, signal.default_int_handler)
    command = [*prefix, PRUNETUNE, *map(str, arguments)]
    process = psutil.Popen(command, cwd=cwd, start_new_session=True, env=os.environ | variables, **output)
    signal.signal(signal.SIGINT, default)
    try:
        yield process
    finally:
        if process.poll() is None:
            kill_family(process)


def ending(process, status=0):
    """Its output. Nothing that it started may outlive it."""
    output, _ = process.communicate(timeout=300)
    assert process.returncode == status and "Traceback" not in output, output
    wait_until(lambda: not in_session(process.pid), seconds=90)
    return output


def in_session(session):
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if os.getsid(process.pid) == session and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def workers(process):
    return _workers_among(process.children(recursive=True))


def orphaned_workers(process):
    """Those of a driver that has been killed. Each may still finish the step that it is in."""
    return _workers_among(in_session(process.pid))


def _workers_among(processes):
    found = []
    for child in processes:
        with suppress(psutil.NoSuchProcess):
            if re.match(r"ray::\w*Trainable", " ".join(child.cmdline())):
                found.append(child)
    return found


def outcomes(folder):
    """By Optuna's trial, read straight from the ledger, which is quick enough to poll."""
    if not (folder / "study.db").exists():
        return {}
    with closing(sqlite3.connect(folder / "study.db", timeout=60)) as ledger:
        found = ledger.execute("SELECT trial_id, value_json FROM trial_user_attributes WHERE key = 'outcome'")
        return {trial: json.loads(outcome) for trial, outcome in found}


def assert_whole(folder, rows, earlier=None, uri=None):
    """Each planned trial once, none of `earlier` run again, and MLflow to match."""
    trials = prunetune.load(folder).trials
    assert trials["trial"].tolist() == list(range(rows)) and len(outcomes(folder)) == rows
    assert (earlier or {}).items() <= outcomes(folder).items()
    assert_mlflow_mirrors(folder, trials, uri)
    return trials


def files_holding(folder, *words):
    return [
        path
        for path in folder.rglob("*")
        if path.is_file() and any(word.encode() in path.read_bytes() for word in words)
    ]
