import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.cluster import capacity as capacity_module
from orchestrator.cluster.capacity import Capacity, Machine
from search_spaces.reading.study_file import read_study
from tests.support.helpers import small_study
from tests.trainables.worker.test_devices import needs_cuda
from trainables.worker.gpu_check import gpu_problems, problem_of

NO_KERNEL = "CUDA error: no kernel image is available for execution on the device"


def capacity(on, methods=("l1",), **resources):
    return Capacity(read_study(small_study(methods=methods, resources=resources)), on)


@pytest.mark.parametrize(
    ("on", "resources", "cpu", "gpu", "at_once"),
    [
        (Machine(32, 4), {}, 8, 1, 4),
        (Machine(32, 4), {"gpu": 0.25}, 2, 0.25, 16),
        (Machine(32, 4), {"cpu": 3}, 3, 1, 4),
        (Machine(32, 4), {"gpu": 0}, 1, 0, 32),
        (Machine(32, 4), {"device": "cpu"}, 1, 1, 4),
        (Machine(2, 1), {"gpu": 0.25}, 1, 0.25, 2),
        (Machine(8, 0), {}, 1, 0, 8),
        (Machine(8, 1, gpus_work=False), {}, 1, 0, 8),
    ],
)
def test_a_gpu_trial_gets_its_share_of_the_cores(on, resources, cpu, gpu, at_once):
    found = capacity(on, **resources)
    assert (found.granted_by_label["l1"].cpu, found.granted_by_label["l1"].gpu, found.at_once) == (
        cpu,
        gpu,
        at_once,
    )


def test_gpu_trials_leave_half_of_the_cores_to_a_method_on_the_cpu():
    found = capacity(Machine(16, 2), {"l1": None, "edmd": {"resources": {"gpu": 0, "cpu": 8}}})
    on_gpu, on_cpu = found.granted_by_label["l1"], found.granted_by_label["edmd"]
    assert on_gpu.cpu == 4 and found.has_room(on_cpu, [on_gpu, on_gpu])


@given(st.integers(1, 256), st.integers(1, 8), st.sampled_from([1, 0.5, 0.33, 0.25, 0.1]))
def test_the_share_of_cores_never_leaves_a_gpu_idle_that_one_core_would_fill(cpus, gpus, share):
    on = Machine(cpus, gpus)
    assert capacity(on, gpu=share).at_once == capacity(on, gpu=share, cpu=1).at_once


def test_trials_keep_to_the_gpus_that_torch_can_use(monkeypatch):
    monkeypatch.setattr(capacity_module, "local_gpus", lambda: ("CUDA_VISIBLE_DEVICES", ["2", "5", "7"]))
    monkeypatch.setattr(capacity_module, "gpu_problems", lambda _: [None, NO_KERNEL, None])
    found = Machine.inspect()
    assert (found.gpus, found.gpus_work, found.variables) == (2, True, {"CUDA_VISIBLE_DEVICES": "2,7"})
    assert f"only 2 of 3 GPUs ({NO_KERNEL})" in found.notice


@pytest.mark.parametrize(
    ("platform", "has_cuda", "error", "problem"),
    [
        ("darwin", False, None, "Apple's GPUs are not supported"),
        ("linux", False, None, "this torch is built for CPUs only"),
        ("linux", True, f"{NO_KERNEL}\nCUDA kernel errors might be reported later.", NO_KERNEL),
        ("linux", True, "CUDA error: out of memory", None),  # It works, and a neighbour has filled it.
    ],
)
def test_why_a_gpu_cannot_be_used(platform, has_cuda, error, problem, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError(error)

    monkeypatch.setattr("sys.platform", platform)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: has_cuda)
    monkeypatch.setattr(torch, "ones", fail)
    assert problem_of(0) == problem


@needs_cuda
def test_a_real_gpu_is_taken():
    assert gpu_problems(1) == [None] and Machine.inspect().gpus_work
