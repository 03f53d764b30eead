"""`make test-wheel`: a small study from a built wheel, in an environment that cannot see the checkout.

That environment borrows this one's libraries, since installing them again takes minutes.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("prunetune", "orchestrator", "trainables", "search_spaces", "analysis")


def build_wheel(folder):
    """From a copy, so that the build leaves nothing in the checkout."""
    source = folder / "source"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = ["pip", "wheel", "--no-deps", "--no-index", "--no-build-isolation", "-q", "-w", folder, source]
    subprocess.run([sys.executable, "-m", *build], check=True)
    return next(folder.glob("*.whl"))


def main(folder):
    wheel, python = build_wheel(folder), folder / "env" / "bin" / "python"
    shutil.rmtree(folder / "source")
    venv.create(folder / "env", symlinks=True)
    install = ["--python", python, "install", "--no-deps", "--no-index", "-q", wheel]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    # A folder that a .pth file adds has its own .pth files ignored, and the editable install is one of those.
    (packages,) = folder.glob("env/lib/*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    (home := folder / "user").mkdir()
    variables = {
        name: value
        for name, value in os.environ.items()
        if name not in ("PYTHONPATH", "RAY_ADDRESS", "MLFLOW_TRACKING_URI")
    }

    def run(*command):
        private = variables | {"PRUNETUNE_CACHE": str(folder / "cache")}
        ran = subprocess.run(command, cwd=home, env=private, stdout=subprocess.PIPE, text=True, timeout=600)
        assert ran.returncode == 0, ran.stdout
        return ran.stdout

    places = run(python, "-c", f"for name in {PACKAGES}: print(__import__(name).__file__)").split()
    assert len(places) == len(PACKAGES) and all(Path(place).is_relative_to(packages) for place in places), (
        places
    )
    prunetune = python.with_name("prunetune")
    assert run(prunetune, "--version").split() == wheel.name.split("-")[:2]
    run(prunetune, "init")
    small = ["methods=[spline, l1]", "budgets=0.5", "trials=1", "seeds=0", "train.epochs=3"]
    assert "4 trials: 4 complete" in run(prunetune, "run", "study.yaml", *(f"--set={each}" for each in small))
    assert "Which model to use" in (home / "studies/quickstart/report.html").read_text("utf-8")
    print(run(prunetune, "export", "studies/quickstart", "--out", "model.pt2") + f"{wheel.name} works.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="prunetune-") as scratch:
        main(Path(scratch).resolve())
