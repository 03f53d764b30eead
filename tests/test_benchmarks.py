"""The benchmarks take too long for a test, so this only shows that they keep up with the product's names."""

import subprocess
import sys
from pathlib import Path


def test_every_benchmark_is_imported_and_listed():
    command, root = [sys.executable, "-m", "benchmarks", "--help"], Path(__file__).parents[1]
    ran = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert ran.returncode == 0 and "lowrank" in ran.stdout, ran.stderr
