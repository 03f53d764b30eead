"""A Ray of our own, on a machine that is busy and that we may use only a part of."""

import json
import os
import subprocess
import sys

import pytest

import prunetune
from search_spaces.reading.yaml_text import dump
from tests.support.helpers import command, small_study

# One allowed core, a GPU that Ray finds and torch does not, and a first start of Ray that times out.
DRIVER = """
import os, ray
from ray._private.accelerators import NvidiaGPUAcceleratorManager as Gpus
from prunetune.__main__ import main

def time_out_once(*arguments, **named):
    ray.init = start
    raise Exception("The current node timed out during startup.")

os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
Gpus.get_current_node_num_accelerators = staticmethod(lambda: 1)
start, ray.init = ray.init, time_out_once
main()
"""
NET = """
import json, os, pathlib
from torch import nn

def build(diary):
    if "RAY_RAYLET_PID" in os.environ:
        import ray
        config = ray._config
        patience = config.health_check_failure_threshold() * config.health_check_period_ms() / 1000
        seen = {"niceness": os.nice(0), "resources": ray.cluster_resources(), "patience": patience}
        pathlib.Path(diary).write_text(json.dumps(seen))
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 24), nn.ReLU(), nn.Linear(24, 10))
"""


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    if not hasattr(os, "sched_setaffinity"):
        pytest.skip("needs CPU affinity")
    (home := tmp_path_factory.mktemp("own")).joinpath("net.py").write_text(NET)
    model = {"factory": "net.py:build", "args": {"diary": str(home / "diary")}}
    study = small_study(model=model, budgets=[0.5], trials=1, finetune=0, methods=["l1"], diagnostics=False)
    (home / "study.yaml").write_text(dump(study))
    done = subprocess.run(
        [sys.executable, "-c", DRIVER, "run", "study.yaml", "--out", "out"],
        cwd=home,
        env=os.environ | {"CUDA_VISIBLE_DEVICES": "99"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    trials = prunetune.load(home / "out").trials
    return json.loads((home / "diary").read_text()) | {"output": done.stdout, "trials": trials}


pytestmark = pytest.mark.slow


def test_a_gpu_that_torch_cannot_use_is_left_alone_and_the_user_is_told(ran):
    assert ran["resources"]["GPU"] == 1 and "Ray finds 1 GPU, but torch can use none (" in ran["output"]
    assert set(ran["trials"]["status"]) == {"complete"} and set(ran["trials"]["device"]) == {"cpu"}


def test_only_the_allowed_cores_count(ran):
    assert ran["resources"]["CPU"] == 1 and "1 trial at a time" in ran["output"]


def test_workers_get_a_fair_share_and_a_slow_node_is_not_called_dead(ran):
    assert ran["niceness"] == os.nice(0) and ran["patience"] >= 300


SLOW_AGENTS = """
import sys, time

if any(word.endswith(("dashboard/agent.py", "agent/main.py")) for word in sys.orig_argv):
    time.sleep(40)
"""


@pytest.mark.exhaustive
def test_a_study_outlasts_agents_that_start_later_than_ray_waits_for(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(SLOW_AGENTS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    study = small_study(budgets=[0.5], trials=1, finetune=0, methods=["l1"], diagnostics=False)
    (tmp_path / "study.yaml").write_text(dump(study))
    done = command("run", "study.yaml", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0 and "2 complete" in done.stdout, done.stdout + done.stderr
