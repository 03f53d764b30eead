"""What `--dry-run` estimates, against what the study then takes with a cold cache."""

import re
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import Effort, Finding
from benchmarks.processes import run_python
from prunetune.cli.dry_run import SECONDS_IN

_MEGABYTES_IN = {"bytes": 1e-6, "kB": 1e-3, "MB": 1, "GB": 1e3}


@dataclass(frozen=True)
class WithinAFactor(Finding):
    """Ours may be neither more than `most` times the peer's, nor less than the peer's over `most`."""

    @property
    def met(self) -> bool:
        return 1 / self.most <= self.ratio <= self.most

    def cells(self) -> list[str]:
        *cells, _, verdict = super().cells()
        return [*cells, f"{1 / self.most:g} to {self.most:g}×", verdict]


def quickstart(effort: Effort) -> Iterator[Finding]:
    return against_the_run("quickstart")


def fashion_mlp(effort: Effort) -> Iterator[Finding]:
    return against_the_run("fashion-mlp")


def against_the_run(study: str, *options: str) -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as name:
        home, command = Path(name), ("-m", "prunetune", "run", study, *options)
        printed = run_python(*command, "--dry-run", folder=home).output
        started = time.time()
        seconds = run_python(*command, "--out", "study", folder=home).ended - started
        files = [file for part in ("study", "cache/stages") for file in (home / part).rglob("*")]
        megabytes = sum(file.stat().st_size for file in files if file.is_file()) / 1e6
    ((number, unit),) = re.findall(r"Time +about ([\d.]+) (\w+)", printed)
    sizes = re.findall(r"([\d.]+) (\w+) in the (?:study's folder|cache)", printed)
    peer, on_disk = "The study itself", sum(float(size) * _MEGABYTES_IN[unit] for size, unit in sizes)
    yield WithinAFactor(
        f"The estimated time of {study}", peer, [float(number) * SECONDS_IN[unit]], [seconds], most=3
    )
    yield WithinAFactor(f"The estimated disk of {study}", peer, [on_disk], [megabytes], most=3, unit="MB")
