"""The source of an earlier release, from the repository's history."""

import io
import subprocess
import tarfile
from pathlib import Path

from benchmarks.processes import ROOT

RELEASE = "17ae2d4"


def unpack_release(folder: Path) -> Path:
    try:
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True
        ).stdout
    except (OSError, subprocess.CalledProcessError):
        raise SystemExit(
            f"This benchmark runs release {RELEASE} too, and git finds no such commit in {ROOT}. "
            "Run it in a clone with the whole history (`git fetch --unshallow`)."
        ) from None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder)
    return folder
