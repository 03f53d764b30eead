"""A study on Ray nodes that share neither a network namespace nor files, while nodes come and go.

Run as root, with `make two-nodes`. Everything happens inside a network of its own, with no route out.
The storage is an S3 server (moto), which is out of service for a minute. MLflow listens on the head's
loopback, which no worker can reach.
"""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import prunetune
from orchestrator.libraries import STAY_LOCAL
from search_spaces.reading.yaml_text import dump
from tests.support.faults import assert_whole, files_holding
from tests.support.servers import (
    BIN,
    KEY,
    SECRET,
    kill_family,
    mlflow_command,
    ray_variables,
    request,
    running,
    s3_server,
    started,
    wait_until,
)
from tests.support.unreliable_s3 import UnreliableS3
from trainables.storage.locations import Location

BRIDGE, HEAD, MLFLOW = "10.77.0.1", "10.77.0.2", "http://127.0.0.1:5000"
NET = """
from torch import nn

def build():
    hidden = [nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 128), nn.ReLU()]
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(128, 10))
"""
STUDY = {
    "model": {"factory": "net.py:build"},
    "data": "fashion-mnist",
    "train": {"epochs": 3},
    "finetune": {"epochs": 4},
    "budgets": [0.2],
    "trials": 2,
    "seeds": [0, 1],
    "search": {"scheduler": "none"},
    "methods": {"hgnp": {"bound": 0}, "spline": None, "koopman": None},
    "tracking": {"uri": MLFLOW},
}
ROWS = 2 + 3 * 3 + 2
OUTAGE_SECONDS = 60


def shell(script):
    subprocess.run(["sh", "-ec", script], check=True)


class Machine:
    """Its own network, host name and processes, and an empty disk at `home`."""

    def __init__(self, stack, name, number, home, token, hidden=()):
        self.name, self.address, self.home, self._stack = name, f"10.77.0.{number}", home, stack
        mounts = "".join(f"mount -t tmpfs none '{folder}' && " for folder in (home, "/dev/shm", *hidden))
        walls = "unshare --net --mount --uts --pid --fork --kill-child --mount-proc"
        boot = f"{mounts}hostname {name} && touch {home}/up && exec sleep infinity"
        self.process = stack.enter_context(running([*walls.split(), "sh", "-c", boot], self.log("boot")))
        pid = wait_until(self.process.children)[0].pid
        self.disk = Path(f"/proc/{pid}/root{home}")
        wait_until((self.disk / "up").exists)
        self._inside = ["nsenter", f"--target={pid}", "--net", "--mount", "--uts", "--pid"]
        private = {"HOME": str(home), "TMPDIR": str(home), "PRUNETUNE_CACHE": f"{home}/cache"}
        self._variables = (
            ray_variables(self.disk, token) | private | {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"}
        )
        shell(f"""
            ip link add {name} type veth peer name eth0 netns {pid}
            ip link set {name} master lab up
            nsenter --target={pid} --net sh -ec 'ip link set lo up; ip link set eth0 up
                ip address add {self.address}/24 dev eth0'
        """)

    def log(self, what):
        return self.home.with_name(f"{self.name}-{what}.log")

    def start(self, what, *command, **variables):
        inside = [*self._inside, "env", f"--chdir={self.home}", *command]
        return self._stack.enter_context(running(inside, self.log(what), **self._variables | variables))

    def start_ray(self, *options):
        own = f"--node-ip-address={self.address} --num-cpus=1 --object-store-memory=500000000"
        ray = self.start("ray", BIN / "ray", "start", "--block", *own.split(), *options, PYTHONUNBUFFERED="1")
        started(ray, self.log("ray"))

    def finish(self, what, process):
        status = process.wait(1200)
        print(self.log(what).read_text())
        assert status == 0, f"{what} failed"


def main(lab, data):
    # Without a MAC address of its own, a bridge borrows a node's, and loses it when that node dies.
    shell(f"""
        ip link set lo up
        ip link add lab address 02:00:00:00:00:01 up type bridge
        ip address add {BRIDGE}/24 dev lab
    """)
    (home := lab / "home").mkdir()
    token = secrets.token_hex(32)
    with ExitStack() as stack:
        storage = stack.enter_context(s3_server(lab, BRIDGE))
        unreliable = stack.enter_context(UnreliableS3(storage, BRIDGE))
        head = Machine(stack, "head", 2, home, token)
        head.start("mlflow", *mlflow_command(home, 5000))
        head.start_ray("--head", "--port=6379", f"--temp-dir={home}/ray")

        def add_worker(name, number):
            worker = Machine(stack, name, number, home, token, hidden=[data])
            worker.start_ray(f"--address={HEAD}:6379")
            return worker

        doomed = add_worker("doomed", 3)
        (project := head.disk / "project").mkdir()
        (project / "net.py").write_text(NET)
        (project / "study.yaml").write_text(dump(STUDY))
        assert not (doomed.disk / "project").exists()
        submit = ["job", "submit", "--address=http://127.0.0.1:8265", "--working-dir=project", "--"]
        run = ["run", "study.yaml", "--out", home / "out", "--set", f"storage={unreliable.uri}"]
        job = head.start("job", BIN / "ray", *submit, BIN / "prunetune", *run)

        def both_are_in_a_trial():
            assert job.poll() is None, head.log("job").read_text()
            return sum("/checkpoints/" in path for path in (Location(storage) / "studies").files()) >= 2

        wait_until(both_are_in_a_trial, seconds=600)
        kill_family(doomed.process)
        add_worker("newcomer", 4)
        before = set(Location(storage).files())
        wait_until(lambda: len(set(Location(storage).files()) - before) >= 4, seconds=600)
        for fault in ("slow down", "hang up"):
            unreliable.fault, refused = fault, unreliable.refused
            time.sleep(OUTAGE_SECONDS / 2)
            assert job.poll() is None and unreliable.refused > refused, head.log("job").read_text()
        unreliable.fault = None
        print(f"The storage refused {unreliable.refused} requests in {OUTAGE_SECONDS} s.")
        head.finish("job", job)
        check = [sys.executable, "-m", "tests.two_nodes", "check", home / "out"]
        head.finish("check", head.start("check", *check, PYTHONPATH=str(Path(__file__).parents[1])))


def check(folder):
    """On the head."""
    assert request(f"{MLFLOW}/health")
    trials = assert_whole(folder, ROWS, uri=MLFLOW)
    print(trials[["trial", "method", "seed", "status", "node", "test_accuracy"]].to_string(index=False))
    assert set(trials["status"]) == {"complete"} and {"head", "newcomer"} <= set(trials["node"])
    assert "going on from" in (folder / "logs" / "study.log").read_text()
    assert files_holding(folder, KEY, SECRET) == []
    print(f"Passed. Exported {prunetune.load(folder).export(folder.with_name('model.pt2')).path.name}.")


if __name__ == "__main__":
    os.environ.update(STAY_LOCAL, AWS_EC2_METADATA_DISABLED="true")
    if sys.argv[1:2] == ["check"]:
        check(Path(sys.argv[2]))
    elif sys.argv[1:] == ["inside"]:
        os.environ["PRUNETUNE_DATA"] = os.path.realpath(os.environ["PRUNETUNE_DATA"])
        with tempfile.TemporaryDirectory(prefix="pt", dir="/tmp") as folder:
            main(Path(folder), os.environ["PRUNETUNE_DATA"])
    elif os.geteuid() or not shutil.which("ip") or "PRUNETUNE_DATA" not in os.environ:
        sys.exit("This needs root, iproute2, and PRUNETUNE_DATA set to a folder that holds fashion-mnist/.")
    else:
        os.execvp("unshare", ["unshare", "--net", sys.executable, "-m", "tests.two_nodes", "inside"])
