"""Ctrl-C while the command still imports its libraries."""

import signal
import subprocess
import sys

import pytest

from tests.support.helpers import PRUNETUNE


@pytest.mark.parametrize("library", ["typer", "pydantic", "numpy", "torch"])
def test_it_ends_with_130_and_no_traceback(library, tmp_path):
    process = subprocess.Popen(
        [sys.executable, "-X", "importtime", PRUNETUNE, "run", "quickstart", "--dry-run"],
        cwd=tmp_path,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    next(line for line in process.stderr if f" {library}." in line)
    process.send_signal(signal.SIGINT)
    assert "Traceback" not in process.stderr.read() and process.wait() == 130
