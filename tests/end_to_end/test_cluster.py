"""Studies on a cluster of real Ray nodes, whose GPUs are only logical. tests/two_nodes.py goes further."""

import re
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
import torch

import prunetune
from search_spaces.reading.yaml_text import dump
from tests.support.faults import SLOW_NET, assert_whole, driver, ending, files_holding, workers
from tests.support.helpers import assert_mlflow_mirrors, command, run_trial, small_study, task_from
from tests.support.servers import KEY, SECRET, Cluster, free_port, kill_family, wait_until
from trainables.methods.registry import METHODS
from trainables.storage.locations import Location
from trainables.worker.checkup import CHECKS

STEPS = 2  # In an epoch.


@pytest.fixture(scope="module")
def cluster():
    # Not pytest's folder, which is too deep for Ray's sockets.
    with tempfile.TemporaryDirectory(prefix="pt", dir="/tmp") as folder, Cluster(Path(folder)) as cluster:
        yield cluster


def joined(cluster, *arguments, cwd):
    return driver(*arguments, cwd=cwd, RAY_ADDRESS=cluster.address, **cluster.variables)


@pytest.mark.exhaustive
def test_a_node_dies_in_a_stage_and_a_worker_in_a_half_pruned_model(cluster, s3, tmp_path):
    (tmp_path / "net.py").write_text(SLOW_NET)
    study = small_study(
        model={"factory": "net.py:build", "args": {"diary": str(diary := tmp_path / "diary"), "pause": 0.4}},
        train={"epochs": 4, "batch_size": 700},
        budgets=[0.4],
        trials=1,
        methods={"hgnp": {"bound": 0, "resources": {"gpu": 0.5, "cpu": 2}}},
        resources={"device": "cpu"},
        search={"max_concurrent": 1},
    )
    (tmp_path / "study.yaml").write_text(dump(study))
    task, folder = task_from(tmp_path / "study.yaml"), tmp_path / "out"

    def steps(gpu):
        return (
            [line.split() for line in diary.read_text().splitlines() if line.split()[1] == gpu]
            if diary.exists()
            else []
        )

    node = cluster.add_node(cpus=2, gpus=1)
    with joined(
        cluster, "run", "study.yaml", "--out", folder, "--set", f"storage={s3}", cwd=tmp_path
    ) as process:
        wait_until(lambda: (folder / "probes.safetensors").exists())
        (tmp_path / "net.py").unlink()  # From now on, a worker gets it only through Ray.
        wait_until(lambda: len(steps("1.0")) > 2 * STEPS)
        kill_family(node)
        node = cluster.add_node(cpus=2, gpus=1)
        studies = Location(s3) / "studies"
        wait_until(
            lambda: any(
                b"method/cut.0" in (studies / path).read() for path in studies.files() if "check" in path
            )
        )
        workers(node)[0].kill()
        output = ending(process)
    kill_family(node)

    trials = assert_whole(folder, 3)
    assert "2 nodes, 2 CPU and 1 GPU" in output and set(trials["status"]) == {"complete"}
    # Each did its share of the threads, and neither started again from its first epoch. The control adds one.
    assert {tuple(threads) for _, _, *threads in steps("1.0")} == {("1",)} and len(steps("1.0")) <= 7 * STEPS
    assert {tuple(threads) for _, _, *threads in steps("0.5")} == {("2",)}
    widths = [int(width) for width, *_ in steps("0.5")]
    assert widths.count(24) == 2 * STEPS  # The warm-up epoch and the first round's scoring ran once.
    assert files_holding(folder, KEY, SECRET) == [] and SECRET not in output
    assert not studies.files() and "/checkpoints/1-" in (folder / "logs/study.log").read_text()

    results = prunetune.load(folder)
    for trial, method, values, budget, threads in (
        (0, "dense", {}, None, 1),
        (1, "hgnp", {"bound": 0}, 0.4, 2),
    ):
        torch.set_num_threads(threads)
        run_trial(task, method, values, budget, tmp_path / "calm")
        torch.set_num_threads(1)
        assert (tmp_path / "calm").read_bytes() == (results.path / f"models/{trial}.safetensors").read_bytes()


@pytest.mark.exhaustive
def test_what_a_cluster_cannot_do_is_an_error_and_not_a_wait(cluster, tmp_path):
    (tmp_path / "study.yaml").write_text(dump(small_study(budgets=[0.5], trials=1, methods=["l1"])))
    (private := tmp_path / "private").mkdir()
    hide = ["unshare", "--mount", "sh", "-c", f'mount -t tmpfs tmpfs {private} && exec "$@"', "hide"]
    can_hide = shutil.which("unshare") and subprocess.run([*hide, "true"]).returncode == 0
    node = cluster.add_node(cpus=1, gpus=1, prefix=hide if can_hide else (), CUDA_VISIBLE_DEVICES="99")

    def last_line(status, *arguments):
        with joined(cluster, "run", "study.yaml", *arguments, cwd=tmp_path) as process:
            return ending(process, status).splitlines()[-1]

    assert "resources.cpu: a trial asks for 2 CPU and 1 GPU, and no node" in last_line(
        2, "--set", "resources.cpu=2"
    )
    assert "but torch cannot use it" in last_line(1)
    assert len(prunetune.load(tmp_path / "studies/study").trials) == 0  # No trial is blamed for it.
    if can_hide:
        assert f"does not see the driver's {private}/out" in last_line(2, "--out", private / "out")
    kill_family(node)


@pytest.mark.exhaustive
def test_an_autoscaling_cluster_waits_and_says_what_for(cluster, tmp_path):
    study = small_study(budgets=[0.5], trials=1, methods=["l1"], resources={"gpu": 1, "device": "cpu"})
    (tmp_path / "study.yaml").write_text(dump(study))
    small = cluster.add_node(cpus=1, RAY_NODE_TYPE_NAME="small")
    with joined(cluster, "run", "study.yaml", cwd=tmp_path) as process:
        assert "Waiting for the autoscaler to add a node with 1 CPU and 1 GPU.\n" in process.stdout
        large = cluster.add_node(cpus=1, gpus=1)
        ending(process)
    kill_family(small), kill_family(large)
    assert set(assert_whole(tmp_path / "studies/study", 3)["status"]) == {"complete"}


def test_an_address_where_no_ray_answers_is_refused_with_nothing_written(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for address, words in (
            (f"127.0.0.1:{free_port()}", "no Ray head answers"),
            (f"127.0.0.1:{silent.getsockname()[1]}", "no Ray head answers"),
            (f"ray://127.0.0.1:{free_port()}", "ray job submit"),
            ("127.0.0.1", "expected HOST:PORT"),
        ):
            ran = command("run", "quickstart", "--address", address, cwd=tmp_path)
            assert ran.returncode == 2 and words in ran.stderr and not list(tmp_path.iterdir())


CROWDED = """
import os, pathlib
import prunetune, torch
from torch import nn

def share_of_the_gpu():
    import ray
    return ray.get_runtime_context().get_assigned_resources().get("GPU", 0)

class Net(nn.Sequential):
    def forward(self, x):
        if self.training and self[1].out_features == 24 and "RAY_RAYLET_PID" in os.environ:
            with open(self.diary, "a") as diary:
                print(share_of_the_gpu(), file=diary)
            if share_of_the_gpu() < 1:
                raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 MiB.")
        return super().forward(x)

def build(diary):
    net = Net(nn.Flatten(), nn.Linear(64, 24), nn.ReLU(), nn.Linear(24, 10))
    net.diary = diary
    return net

class Fragile(prunetune.UnitMethod):
    def score(self, model, layer):
        if pathlib.Path(model.diary).with_name("broken").exists():
            raise OSError("a passing fault")
        return layer.weight.norm(dim=1)
"""


@pytest.mark.exhaustive
def test_a_stage_that_lacks_memory_gets_the_gpu_to_itself_and_failed_trials_can_run_again(cluster, tmp_path):
    (tmp_path / "crowded.py").write_text(CROWDED)
    (tmp_path / "broken").touch()
    study = small_study(
        model={"factory": "crowded.py:build", "args": {"diary": str(diary := tmp_path / "diary")}},
        train={"epochs": 1, "batch_size": 2000},
        finetune=0,
        budgets=[0.5],
        trials=1,
        seeds=[0],
        diagnostics=False,
        methods={"l1": None, "fragile": {"method": "crowded.py:Fragile"}},
        resources={"gpu": 0.5, "device": "cpu"},
    )
    (tmp_path / "study.yaml").write_text(dump(study))
    node, folder = cluster.add_node(cpus=2, gpus=1), tmp_path / "out"
    with joined(cluster, "run", "study.yaml", "--out", "out", cwd=tmp_path) as process:
        output = ending(process, 1)
    assert diary.read_text().split() == ["0.5", "0.5", "1.0"]
    assert "dense training (seed 0) ran out of memory. Trying again with a GPU to itself." in output
    assert f"prunetune resume out --address {cluster.address} --retry-failed" in output
    assert "--retry-failed" in output.splitlines()[-1]
    before = assert_whole(folder, 3)
    assert before["status"].tolist() == ["complete", "complete", "failed"]

    (tmp_path / "broken").unlink()
    with joined(cluster, "resume", "out", "--retry-failed", cwd=tmp_path) as process:
        assert "Running 1 failed trial again." in ending(process)
    kill_family(node)
    after = prunetune.load(folder).trials
    assert set(after["status"]) == {"complete"} and after["method"].tolist() == before["method"].tolist()
    assert after["seconds"][:2].tolist() == before["seconds"][:2].tolist()
    assert_mlflow_mirrors(folder, after)


@pytest.mark.exhaustive
def test_the_doctor_tries_each_node_and_names_the_one_whose_gpu_torch_cannot_use(cluster, s3, tmp_path):
    nodes = cluster.add_node(cpus=1), cluster.add_node(cpus=1, gpus=1, CUDA_VISIBLE_DEVICES="99")
    with joined(cluster, "doctor", "--storage", s3, cwd=tmp_path) as process:
        output = ending(process, 1)
    [*map(kill_family, nodes)]
    cells = {
        line[0]: sorted(line[1:]) for line in (re.split(r"  +", each.strip()) for each in output.splitlines())
    }
    verdicts = {check: [cell.split(",")[0] for cell in cells[check]] for check in CHECKS}
    # The head has no CPUs, and so runs no trials.
    assert verdicts.pop("versions") == verdicts.pop("storage") == ["ok", "ok", "ok"]
    assert verdicts.pop("device") == ["FAILED", "not run", "ok"]
    assert verdicts == {
        check: ["not run", "not run", "ok"] for check in ("dense", *METHODS, "export .pt2", "export .onnx")
    }
    assert "device: a trial was given a GPU" in output and "1 check failed" in output and SECRET not in output
    assert not [name for name in Location(s3).files() if name.startswith(".")]


@pytest.mark.exhaustive
def test_a_sweep_on_a_cluster_brings_each_points_samples_home(cluster, s3, tmp_path):
    (tmp_path / "study.yaml").write_text(dump(small_study(budgets=[0.5], seeds=[0, 1], storage=s3)))
    node = cluster.add_node(cpus=2, gpus=0)
    with joined(
        cluster, "sweep", "study.yaml", "--method", "spline", "--out", "out", cwd=tmp_path
    ) as process:
        assert "The cluster: " in ending(process)
    kill_family(node)
    assert prunetune.load(tmp_path / "out").sensitivity["seeds"].tolist() == [2] * 5
    assert len([*tmp_path.glob("out/models/*.samples.json")]) == 2 * (5 + 2)
