"""A published model holds what loading it needs, and takes the inputs that an export takes."""

import json

import numpy as np
import pytest
import torch
from PIL import Image

from analysis import draw_diagnostics
from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.snapshot import Snapshot
from prunetune.pyfunc import _load_pyfunc
from search_spaces.errors import InputError, WorkError
from tests.support.helpers import run_trial, task_from
from tests.support.stored_study import stored_study
from trainables.checkpoint.publishing import PublishedInputs, write_published
from trainables.checkpoint.signature import held_types
from trainables.export.raw.arrays import RawArrays
from trainables.export.raw.photos import RawPhotos

NET = """
from torch import nn

def build(password="open"):
    assert password in ("open", "made-up-4711"), "wrong password"
    return nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 2))
"""
DATA = """
import settings, torch

def load():
    return torch.utils.data.TensorDataset(x := torch.randn(200, 4), (x[:, 0] > 0).long())
"""


def published(results, out):
    facts = Snapshot.read(folder := StudyFolder(results.path)).facts
    out.mkdir()
    write_published(folder.model_file(0), folder.path, inputs := PublishedInputs.of(folder.path, facts), out)
    return held_types(facts, inputs.types)


def with_factories(home, **args):
    for name, source in (("net", NET), ("data", DATA), ("settings", "KEY = 'made-up'")):
        (home / f"{name}.py").write_text(source)
    model = {"factory": f"{home}/net.py:build", "args": args}
    return stored_study(home / "study", model=model, data={"factory": f"{home}/data.py:load"})


@pytest.mark.filterwarnings("error::UserWarning")
def test_it_has_the_models_code_and_not_the_datas(tmp_path):
    published(results := with_factories(tmp_path), out := tmp_path / "out")
    files = {file.name for file in out.rglob("*") if file.is_file()}
    assert files == {"model.safetensors", "inputs.json", "net.py"}
    (tmp_path / "net.py").unlink()
    found = _load_pyfunc(out).predict((x := torch.randn(3, 4)).numpy())
    np.testing.assert_allclose(found, results.load_model(0)(x).detach(), atol=1e-6)


def test_a_model_that_needs_its_secret_says_what_to_do(tmp_path):
    published(with_factories(tmp_path, password="made-up-4711"), out := tmp_path / "out")
    with pytest.raises(
        InputError, match=r"wrong password.*password looked like secrets.*environment variable"
    ):
        _load_pyfunc(out)


def photos(home):
    generator = np.random.default_rng(0)
    for number in range(40):
        (folder := home / "photos" / "ab"[number % 2]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(generator.integers(255, size=(9 + number, 20, 3), dtype=np.uint8)).save(
            folder / f"{number}.png"
        )
    return {"path": str(home / "photos"), "image_size": 8}, generator.integers(
        255, size=(2, 30, 17, 3), dtype=np.uint8
    )


def arrays(home):
    images = np.random.default_rng(0).integers(255, size=(60, 6, 5, 3), dtype=np.uint8)
    np.savez(home / "arrays.npz", x=images, y=np.arange(60) % 2)
    return {"path": str(home / "arrays.npz")}, images[:2]


@pytest.mark.parametrize("make", [photos, arrays])
def test_it_takes_what_an_export_takes(make, tmp_path):
    data, held = make(tmp_path)
    results = stored_study(tmp_path / "study", data=data)
    (signature,) = published(results, tmp_path / "out").values()
    export = results.export(tmp_path / "model.pt2", 0)
    shape = [size if isinstance(size, int) else -1 for size in export.description["input"]["shape"][1:]]
    assert (signature.dtype, [*signature.shape]) == (export.description["input"]["dtype"], shape)
    wanted = torch.export.load(export.path).module()(torch.from_numpy(held)).detach()
    np.testing.assert_allclose(_load_pyfunc(tmp_path / "out").predict(held), wanted, atol=1e-5)


@pytest.mark.parametrize(("make", "steps"), [(photos, RawPhotos), (arrays, RawArrays)])
def test_an_export_whose_steps_differ_from_the_studys_is_not_written(make, steps, tmp_path, monkeypatch):
    """Mirroring both ways cancels out, so only the samples as they are held can show it."""
    results, forward, held = (
        stored_study(tmp_path / "study", data=make(tmp_path)[0]),
        steps.forward,
        steps.held,
    )
    monkeypatch.setattr(steps, "forward", lambda self, values: forward(self, values.flip(2)))
    monkeypatch.setattr(steps, "held", lambda self, inputs: held(self, inputs).flip(2))
    with pytest.raises(WorkError, match="would not prepare your data as the study did"):
        results.export(tmp_path / "model.pt2", 0)
    assert not list(tmp_path.glob("*model*"))


def test_splines_picture_of_a_users_two_inputs_shows_no_sample(tmp_path):
    points = np.random.default_rng(0).normal(size=(200, 2))
    np.savez(tmp_path / "plane.npz", x=points, y=points[:, 0] > 0)
    run_trial(task_from(data={"path": str(tmp_path / "plane.npz")}), "spline", {}, 0.5, tmp_path / "m")
    picture = json.loads((tmp_path / "models/m.diagnostics.json").read_text())["partition"]
    assert (
        picture["points"] == [] and "</svg>" in draw_diagnostics({"partition": picture}, "black")["partition"]
    )
