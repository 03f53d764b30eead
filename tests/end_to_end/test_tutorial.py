"""docs/tutorial.md, followed block by block on a small model and generated photos."""

import json
import os
import re
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest
import yaml
from PIL import Image

import prunetune
from search_spaces.reading.study_file import read_study
from tests.support.servers import BIN

pytestmark = pytest.mark.exhaustive

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
# A paragraph that starts with "Save this as `NAME`" makes the block after it a file.
BLOCK = re.compile(r"(?:^Save this as `(.+?)`.*\n\n)?^```(\w+)\n((?s:.*?))^```$", re.MULTILINE)
COLOURS = {"red": (200, 60, 60), "green": (60, 200, 60), "blue": (60, 60, 200)}
PHOTOS_A_CLASS = 60


def write_photos(folder):
    generator = np.random.default_rng(0)
    for name, colour in COLOURS.items():
        (folder / name).mkdir(parents=True)
        for number in range(PHOTOS_A_CLASS):
            pixels = generator.normal(colour, 40, (*generator.integers(40, 64, 2), 3))
            Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(folder / name / f"{number}.jpg")


def made_small(study_text):
    study = yaml.safe_load(study_text)
    assert read_study(study).model.pretrained
    study["model"] = {"name": "vgg", "stages": [[32], [64], [64]]}
    study["data"]["image_size"] = 32
    study["search"] = study.get("search", {}) | {"max_concurrent": 1}
    return yaml.safe_dump(study)


def follow(command, home):
    if extras := re.fullmatch(r'pip install "\.\[(.+)\]"', command):
        project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
        assert set(extras[1].split(",")) <= set(project["optional-dependencies"])
        return ""
    variables = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    ran = subprocess.run(
        command, shell=True, cwd=home, env=variables, capture_output=True, text=True, timeout=600
    )
    assert ran.returncode == 0, command + ran.stdout + ran.stderr
    return ran.stdout


def test_the_tutorial_ends_in_files_that_classify_the_photos(tmp_path):
    write_photos(tmp_path / "photos")
    printed = {}
    for file, language, text in BLOCK.findall(PAGE):
        if file:
            (tmp_path / file).write_text(made_small(text) if language == "yaml" else text)
        elif language == "sh":
            printed |= {command: follow(command, tmp_path) for command in text.splitlines()}

    answers = [output.splitlines() for command, output in printed.items() if command.startswith("python")]
    assert [len(lines) for lines in answers] == [len(COLOURS) * PHOTOS_A_CLASS] * 2
    for lines in answers:
        assert np.mean([Path(photo).parent.name == label for photo, label in map(str.split, lines)]) > 0.95

    results = prunetune.load(tmp_path / "studies" / "photos")
    about = json.loads((tmp_path / "model.onnx.json").read_text())
    assert about["trial"] == results.recommendations["trial"].item() and about["keep"] < 1
    assert (tmp_path / "model-int8.onnx").stat().st_size < (tmp_path / "model.onnx").stat().st_size
