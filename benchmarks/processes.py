"""Running a whole program, as its user would."""

import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Ran:
    folder: Path
    output: str
    ended: float
    peak_megabytes: float  # Of the driver, and its process that writes to MLflow.


def run_python(*arguments: object, folder: Path, cache: Path | None = None, status: int = 0) -> Ran:
    folder.mkdir(exist_ok=True)
    variables = os.environ | {"PYTHONPATH": str(ROOT), "PRUNETUNE_CACHE": str(cache or folder / "cache")}
    if data := os.environ.get("PRUNETUNE_DATA"):
        variables["PRUNETUNE_DATA"] = str(Path(data).resolve())
    writers: list[psutil.Process] = []
    peak, log = 0, folder / "output.log"
    with log.open("w") as file:
        command = [sys.executable, *map(str, arguments)]
        process = psutil.Popen(command, cwd=folder, env=variables, stdout=file, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with suppress(psutil.Error):
                if not writers and "prunetune" in arguments:
                    writers = [
                        each for each in process.children() if "tracking.process" in str(each.cmdline())
                    ]
                peak = max(peak, sum(each.memory_info().rss for each in (process, *writers)))
            time.sleep(0.05)
    if process.returncode != status:
        raise SystemExit(f"{command} ended with status {process.returncode}:\n{log.read_text()[-3000:]}")
    return Ran(folder, log.read_text(), time.time(), peak / 1e6)


def last_figure_of(module: str, *arguments: object) -> float:
    """Run a module in a process of its own, and return the number that it prints last."""
    with tempfile.TemporaryDirectory() as home:
        ran = run_python("-m", module, *arguments, folder=Path(home))
    return float(ran.output.split()[-1])


def peak_gigabytes() -> float:
    """Of this process. Not from getrusage, whose peak starts from that of the parent."""
    (kibibytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kibibytes) * 1024 / 1e9
