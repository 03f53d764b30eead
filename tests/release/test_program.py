"""A program that was written against a release keeps working."""

import inspect
import operator
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import prunetune

HERE = Path(__file__).parent
RELEASED = yaml.safe_load((HERE / "format1" / "interface.yaml").read_text())


def test_the_program_names_all_of_the_released_interface():
    names = {name for columns in RELEASED["columns"].values() for name in columns}
    names |= {name.rpartition(".")[2] for name in (*RELEASED["keys"], *RELEASED["python"])}
    for part in ("python", "commands"):
        names |= {name for arguments in RELEASED[part].values() for name in arguments}
    words = set(re.findall(r"[\w-]+", (HERE / "project" / "program.py").read_text("utf-8")))
    assert len(names) > 150 and (names | set(RELEASED["commands"])) - words == {"self"}


@pytest.mark.parametrize("name", [name for name, arguments in RELEASED["python"].items() if arguments])
def test_a_function_takes_its_released_arguments_in_their_order(name):
    released, today = (
        RELEASED["python"][name],
        inspect.signature(operator.attrgetter(name)(prunetune)).parameters,
    )
    assert [argument for argument in today if argument in released] == released
    for argument in today.keys() - released:
        assert today[argument].kind == inspect.Parameter.KEYWORD_ONLY
        assert today[argument].default is not inspect.Parameter.empty


@pytest.mark.slow
def test_the_program_runs(tmp_path):
    home = shutil.copytree(HERE / "project", tmp_path / "project")
    ran = subprocess.run(
        [sys.executable, "program.py"], cwd=home, capture_output=True, text=True, timeout=1200
    )
    assert ran.returncode == 0 and "All of it worked." in ran.stdout, ran.stdout + ran.stderr
