"""`python -m tests.gpu` and `prunetune.prune` need only torch, the numeric libraries and pydantic."""

import os
import subprocess
import sys

import torch

from tests import gpu
from trainables.runtime.devices import forbid_tf32, working_on

OTHERS = (
    "ray optuna mlflow sqlalchemy pyarrow pandas PIL torchvision matplotlib contourpy platformdirs psutil "
    "yaml rich typer onnx onnxruntime transformers timm hypothesis moto boto3"
)
PROGRAM = """
import sys, torch, prunetune
from tests import gpu

assert gpu.compare(None, ["spline", "hgnp", "edmd", "spectral", "koopman", "obs"], ["cnn"]) == []
loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*gpu.TEST), 64)
prunetune.prune(gpu.cnn(), "l1", 0.5, loader)
assert gpu.run_cuda_tests("-k", "cuda or scores_a_recurrent and cpu and hgnp")
"""


def test_the_check_runs_without_the_other_libraries(tmp_path):
    blocker = f"import sys; sys.modules.update(dict.fromkeys({OTHERS.split()}))"  # An import then fails.
    (tmp_path / "sitecustomize.py").write_text(blocker)
    paths = {"PYTHONPATH": os.pathsep.join(map(str, [tmp_path, gpu.ROOT])), "OMP_NUM_THREADS": "1"}
    ran = subprocess.run(
        [sys.executable, "-c", PROGRAM], env=os.environ | paths, capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert "cnn koopman" in ran.stdout and " passed" in ran.stdout


def test_a_method_that_fails_is_a_fault(monkeypatch):
    monkeypatch.setattr(gpu, "KEEP", 1e-6)
    (fault,) = gpu.compare(None, ["l1"], ["cnn"])
    assert fault.startswith("cnn l1: InputError")


def test_work_on_a_gpu_gives_the_callers_settings_for_tf32_back():
    device = torch.device("meta")  # Any device but the CPU has the settings changed.
    torch.set_float32_matmul_precision("high")
    try:
        with working_on(device):
            forbid_tf32(device)
            assert not torch.backends.cudnn.allow_tf32 and not torch.backends.cuda.matmul.allow_tf32
        assert torch.backends.cudnn.allow_tf32 and torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
