import subprocess
import sys

TRIAL = """
import pathlib, sys
from tests.support.helpers import make_task, run_trial
task = make_task(pathlib.Path(sys.argv[1]), train={"epochs": 1, "optimizer": "adam"})
print(run_trial(task, "magnitude", {}, 0.5, pathlib.Path(sys.argv[1], "model")).status, *sys.modules)
"""
SLOW_TO_IMPORT = {"torchvision", "torch_pruning", "scipy", "sklearn", "pandas", "matplotlib"}


def test_a_plain_trial_imports_no_slow_library_but_torch(tmp_path):
    status, *modules = subprocess.check_output([sys.executable, "-c", TRIAL, tmp_path], text=True).split()
    assert status == "complete" and "torch" in modules and SLOW_TO_IMPORT.isdisjoint(modules)
