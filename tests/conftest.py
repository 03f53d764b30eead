import os
import runpy
import shutil
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

from orchestrator.libraries import STAY_LOCAL
from tests.support.servers import s3_server

os.environ.update(STAY_LOCAL)  # Before any test imports Ray or MLflow.
os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"  # Or a stray call starts a Ray without our settings.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # Tests import onnxruntime themselves.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
    os.environ.pop(name, None)  # Tests talk only to the servers that they start.
os.environ.pop("RAY_worker_niceness", None)  # The product must set it.
settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
# Two tests run at once, so a thread that spins while it waits would take the other's core.
os.environ["OMP_WAIT_POLICY"] = "passive"
torch.set_num_threads(1)
threadpool_limits(1)
STARTUP = Path(__file__).parent / "support" / "startup"
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(STARTUP), os.environ.get("PYTHONPATH")]))
runpy.run_path(STARTUP / "sitecustomize.py")


def pytest_collection_modifyitems(items):
    """Put the files with slow tests first, so that no worker ends alone with one."""
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PRUNETUNE_CACHE", str(tmp_path_factory.mktemp("cache")))
        if data := os.environ.get("PRUNETUNE_DATA"):
            patch.setenv("PRUNETUNE_DATA", os.path.realpath(data))
        yield


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    """The URI of a bucket, credentials included."""
    with s3_server(tmp_path_factory.mktemp("s3")) as uri:
        yield uri


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    """A copy, since they write files."""
    return shutil.copytree(
        Path(__file__).parents[1] / "examples", tmp_path_factory.mktemp("copy") / "examples"
    )


@pytest.fixture(scope="module")
def prepared(examples):
    """With the files that the examples' studies name."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(examples)
        patch.syspath_prepend(examples)
        runpy.run_path("prepare.py")
    return examples
