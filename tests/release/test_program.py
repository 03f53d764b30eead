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
PROGRAMS = {"format1": "program.py", "format2": "program_2.py"}
RELEASED = {each: yaml.safe_load((HERE / each / "interface.yaml").read_text()) for each in PROGRAMS}


@pytest.mark.parametrize("release", PROGRAMS)
def test_the_programs_name_all_of_the_released_interface(release):
    released = RELEASED[release]
    names = {name for columns in released["columns"].values() for name in columns}
    names |= {name.rpartition(".")[2] for name in (*released["keys"], *released["python"])}
    for part in ("python", "commands"):
        names |= {name for arguments in released[part].values() for name in arguments}
    source = "".join(file.read_text("utf-8") for file in (HERE / "project").glob("*.py"))
    words = set(re.findall(r"[\w-]+", source))
    assert len(names) > 150 and (names | set(released["commands"])) - words == set()


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release in RELEASED for name, taken in RELEASED[release]["python"].items() if taken],
)
def test_a_function_takes_its_released_arguments_in_their_order(release, name):
    released = RELEASED[release]["python"][name]
    today = inspect.signature(operator.attrgetter(name)(prunetune)).parameters
    assert [argument for argument in today if argument in released] == released
    for argument in today.keys() - released:
        assert today[argument].kind == inspect.Parameter.KEYWORD_ONLY
        assert today[argument].default is not inspect.Parameter.empty


@pytest.mark.slow
@pytest.mark.parametrize("program", PROGRAMS.values())
def test_the_program_runs(program, tmp_path):
    home = shutil.copytree(HERE / "project", tmp_path / "project")
    ran = subprocess.run([sys.executable, program], cwd=home, capture_output=True, text=True, timeout=1200)
    assert ran.returncode == 0 and "All of it worked." in ran.stdout, ran.stdout + ran.stderr
