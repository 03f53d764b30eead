import os
import shutil
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from orchestrator.environment import STAY_LOCAL

os.environ.update(STAY_LOCAL)  # Before any test imports Ray or MLflow.
settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PRUNETUNE_CACHE", str(tmp_path_factory.mktemp("cache")))
        if data := os.environ.get("PRUNETUNE_DATA"):
            patch.setenv("PRUNETUNE_DATA", os.path.realpath(data))
        yield


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    """A copy, since they write files."""
    return shutil.copytree(
        Path(__file__).parents[1] / "examples", tmp_path_factory.mktemp("copy") / "examples"
    )
