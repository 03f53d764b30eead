"""The commands that run no trial."""

import subprocess
import sys
import tomllib
import zipfile

import psutil
import pytest

from search_spaces.methods.registry import SETTINGS
from search_spaces.reading.study_file import PRESETS
from tests.support.helpers import command
from tests.support.servers import wait_until
from tests.wheel import PACKAGES, ROOT, build_wheel


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "quickstart", "--set", "methods.splin="], "Did you mean 'spline'?"),
        (["run", "quickstart", "--set", "methods.koopman.epoch=99"], "methods.koopman.epoch: 99 is too late"),
        (["run", "quickstart", "--set", "methods.edmd.span=fc1:act9"], "methods.edmd.span: unknown"),
        (["run", "quickstart", "--set", "resources.cpu=9999"], "resources.cpu"),
        (["run", "fashion-mlp", "--set", "data.download=false"], "fashion-mnist is not in"),
        (["run", "absent.yaml"], "cannot read absent.yaml"),
        (["run", "quickstart", "--out", "."], "exists and holds no study"),
        (["run", "quickstart", "--out", "study.yaml/below"], "cannot write to study.yaml/below"),
        (
            ["run", "quickstart", "--set", "metric=rmse"],
            "rmse is for regression, and the task is classification",
        ),
        (["resume", "."], "holds no study"),
        (["status", "absent"], "holds no study"),
        (["reproduce", "spectrum"], "Did you mean 'spectral'?"),
        (["reproduce", "edmd", "--set", "trails=1"], "Did you mean 'trials'?"),
        (["init"], "study.yaml exists already"),
        (["init", "fashion"], "Did you mean 'fashion-mlp'?"),
    ],
)
def test_bad_input_ends_with_status_2_one_line_and_nothing_left(tmp_path, monkeypatch, arguments, words):
    monkeypatch.delenv("PRUNETUNE_DATA", raising=False)
    (tmp_path / "study.yaml").write_text("mine")
    ran = command(*arguments, cwd=tmp_path)
    assert (ran.returncode, ran.stdout, len(ran.stderr.splitlines())) == (2, "", 1)
    assert words in ran.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"study.yaml": "mine"}
    wait_until(
        lambda: all(each.info["cwd"] != str(tmp_path) for each in psutil.process_iter(["cwd"])), seconds=20
    )


@pytest.mark.parametrize(
    "arguments", [["--help"], ["--version"], ["list"], ["run", "quickstart", "--set", "trails=1"]]
)
def test_help_and_a_bad_study_import_neither_torch_nor_ray(tmp_path, arguments):
    ran = command(*arguments, cwd=tmp_path, prefix=[sys.executable, "-X", "importtime"])
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert "typer" in imported and not imported & {"torch", "ray", "mlflow", "optuna"}


def test_init_writes_a_study_whose_plan_can_be_shown(tmp_path):
    assert command("init", cwd=tmp_path).returncode == 0
    changes = [
        "--set",
        "model={name: cnn, head: [], ignore: [stage1.0.branch.0]}",
        "--set",
        "budgets=[0.5, 0.2]",
        "--set",
        "methods.edmd=",
    ]
    plan = command("run", "study.yaml", "--dry-run", *changes, cwd=tmp_path).stdout
    assert "not applicable: this model has no fully connected hidden layers" in plan
    assert "dense training (seed 2)" in plan and "Koopman modes (seed 0, epoch 8)" in plan
    assert "At most 78 search trials in 18 cells, 36 confirmations and 3 dense models, each fine" in plan
    assert "Every model gets 19 epochs in all." in plan
    assert "Time  about" in plan and "Disk  about" in plan
    assert [path.name for path in tmp_path.iterdir()] == ["study.yaml"]


def test_list_shows_every_preset_method_and_setting(tmp_path):
    listing = command("list", cwd=tmp_path).stdout
    settings = [name for method in SETTINGS.values() for name in method.model_fields]
    assert all(name in listing for name in [*PRESETS, *SETTINGS, *settings])


def test_the_wheel_holds_every_file_of_the_packages(tmp_path):
    files = [path for package in PACKAGES for path in (ROOT / package).rglob("*") if path.is_file()]
    wanted = {path.relative_to(ROOT).as_posix() for path in files if "__pycache__" not in path.parts}
    with zipfile.ZipFile(build_wheel(tmp_path)) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == wanted


def test_the_version_is_the_projects(tmp_path):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert command("--version", cwd=tmp_path).stdout == f"prunetune {version}\n"


@pytest.mark.parametrize("name", ["search_spaces", "trainables", "orchestrator"])
def test_a_users_file_with_the_name_of_one_of_our_packages_gets_one_line(name, tmp_path):
    (tmp_path / f"{name}.py").write_text("MINE = 7")
    (tmp_path / "script.py").write_text("import prunetune")
    (tmp_path / "both.py").write_text(f"import {name}, prunetune")
    scripts = [
        subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
        for script in ("script.py", "both.py")
    ]
    for ran in (*scripts, command("run", "quickstart", cwd=tmp_path)):
        (line,) = ran.stderr.splitlines()
        assert ran.returncode != 0 and f"{name}.py hides prunetune's own" in line and "Rename it" in line
