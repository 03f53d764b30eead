"""examples/cluster/slurm.sh on a real Slurm of two nodes, each with its own network and scratch disk.

Run as root, with `make slurm`. Everything happens inside a network of its own, with no route out.
The nodes' GPUs are device files that Slurm hands out, and the trials compute on the CPU.
"""

import os
import re
import secrets
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from orchestrator.libraries import NO_TELEMETRY, STAY_LOCAL
from search_spaces.reading.yaml_text import dump
from tests.support.faults import assert_whole, outcomes
from tests.support.helpers import small_study
from tests.support.servers import BIN, running, wait_until
from tests.two_nodes import BRIDGE, Machine, shell

SCRIPT = Path(__file__).parents[1] / "examples" / "cluster" / "slurm.sh"
NODES = {"first": 2, "second": 3}  # The last part of each address.
CONFIGURATION = """
ClusterName=lab
SlurmctldHost=login
SlurmUser=root
AuthInfo=socket={lab}/munge.socket,cred_expire=20  # A requeued job waits for that many seconds.
StateSaveLocation={lab}/state
SlurmctldPidFile={lab}/slurmctld.pid
SlurmdSpoolDir={home}/spool
SlurmdPidFile={home}/slurmd.pid
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2
MinJobAge=3600
GresTypes=gpu
NodeName=first,second CPUs=2 Gres=gpu:2
PartitionName=all Nodes=ALL Default=YES
"""
# It notes where it trains. At the smaller budget, it stands still for as long as the file `hold` exists.
NET = """
import os, socket, time
from torch import nn

class Net(nn.Sequential):
    def forward(self, x):
        if self.training and len(x) > 100 and "RAY_RAYLET_PID" in os.environ:
            with open(f"{self.folder}/diary", "a") as diary:
                print(socket.gethostname(), os.nice(0), len(os.sched_getaffinity(0)), file=diary)
            while self[1].out_features < 10 and os.path.exists(f"{self.folder}/hold"):
                time.sleep(0.1)
        return super().forward(x)

def build(folder):
    net = Net(nn.Flatten(), nn.Linear(64, 24), nn.ReLU(), nn.Linear(24, 10))
    net.folder = folder
    return net
"""
STUDY = small_study(
    train={"epochs": 2, "batch_size": 700},
    budgets=[0.5, 0.3],
    trials=1,
    methods=["l1", "random"],
    resources={"device": "cpu"},
    diagnostics=False,
)
ROWS = 2 + 2 * 2


def slurm(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def start_slurm(stack, lab):
    """Returns the nodes."""
    (home := lab / "home").mkdir()
    hosts = ["127.0.0.1 localhost", f"{BRIDGE} login", *(f"10.77.0.{n} {name}" for name, n in NODES.items())]
    (lab / "hosts").write_text("\n".join(hosts) + "\n")
    (lab / "slurm.conf").write_text(CONFIGURATION.format(lab=lab, home=home))
    (lab / "gres.conf").write_text("Name=gpu File=/dev/null\nName=gpu File=/dev/zero\n")
    (lab / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # Unused, but v2 would call on systemd.
    (lab / "munge.key").write_bytes(secrets.token_bytes(128))
    os.environ["SLURM_CONF"] = str(lab / "slurm.conf")
    shell(f"""
        chmod 600 {lab}/munge.key
        hostname login
        mount --bind {lab}/hosts /etc/hosts
        ip link set lo up
        ip link add lab address 02:00:00:00:00:01 up type bridge
        ip address add {BRIDGE}/24 dev lab
    """)
    files = [f"--{kind}-file={lab}/munge.{kind}" for kind in ("key", "pid", "seed")]
    # --force, or it refuses a socket in a folder that only root may enter.
    munged = ["munged", "--foreground", "--force", f"--socket={lab}/munge.socket", *files]
    stack.enter_context(running(munged, lab / "munged.log"))
    wait_until((lab / "munge.socket").exists)
    stack.enter_context(running(["slurmctld", "-D"], lab / "slurmctld.log"))
    nodes = [Machine(stack, name, number, home, token="") for name, number in NODES.items()]
    for node in nodes:
        node.start("slurmd", "slurmd", "-D")
    wait_until(lambda: slurm("sinfo", "--noheader", "--format=%D %T") == "2 idle", seconds=60)
    return nodes


class Job:
    """The script, submitted from a new folder that the nodes share."""

    def __init__(self, lab, name, *sizes, study="study.yaml", held=False, **variables):
        self.folder = lab / name
        self.folder.mkdir()
        self.out, self.hold = self.folder / "out", self.folder / "hold"
        (self.folder / "net.py").write_text(NET)
        model = {"factory": "net.py:build", "args": {"folder": str(self.folder)}}
        (self.folder / "study.yaml").write_text(dump(STUDY | {"model": model}))
        if held:
            self.hold.touch()
        # Each node's `home` has the file that keeps a Ray head from asking the cloud's metadata addresses.
        private = dict.fromkeys(("HOME", "TMPDIR", "RAY_TMPDIR"), str(lab / "home"))
        paths = {"PATH": f"{BIN}:{os.defpath}", "PYTHONPATH": str(Path(__file__).parents[1])}
        self.id = subprocess.check_output(
            ["sbatch", "--parsable", *sizes, SCRIPT, study, "--out", "out"],
            cwd=self.folder,
            env=NO_TELEMETRY | private | paths | {"SLURM_CONF": os.environ["SLURM_CONF"]} | variables,
            text=True,
        ).strip()

    def __getitem__(self, field):
        return re.search(rf"\b{field}=(\S+)", slurm("scontrol", "show", "job", self.id))[1]

    @property
    def output(self):
        return (self.folder / f"slurm-{self.id}.out").read_text()

    @property
    def has_ended(self):
        return self["JobState"] not in ("PENDING", "RUNNING", "COMPLETING")

    def wait_until(self, condition):
        wait_until(lambda: self.has_ended or condition(), seconds=600)
        assert condition(), f"job {self.id} is {self['JobState']}"

    def ending(self):
        self.wait_until(lambda: self.has_ended)
        return self["JobState"], self["ExitCode"]

    def steps(self):
        """The node, niceness and number of CPUs of the steps of training so far."""
        diary = self.folder / "diary"
        return {tuple(line.split()) for line in diary.read_text().splitlines()} if diary.exists() else set()

    def limit(self, minutes):
        slurm("scontrol", "update", f"JobId={self.id}", f"TimeLimit={minutes}")


def processes(nodes):
    found = set()
    for process in (each for node in nodes for each in node.process.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            if process.status() != psutil.STATUS_ZOMBIE:
                found.add(process)
    return found


def a_job_that_runs_out_of_time_is_requeued_and_goes_on(lab):
    job = Job(lab, "requeued", "--cpus-per-task=2", held=True)
    job.wait_until(lambda: len(outcomes(job.out)) >= 3 and {node for node, *_ in job.steps()} == set(NODES))
    # Slurm's own warning, by bringing the limit near.
    job.limit(int(job["RunTime"].split(":")[1]) + 2)
    job.wait_until(lambda: job["Restarts"] == "1")
    job.limit(60)
    assert "Interrupted;" in job.output and (job.out / "report.html").is_file()
    assert len(earlier := outcomes(job.out)) < ROWS
    job.hold.unlink()
    assert job.ending() == ("COMPLETED", "0:0") and job["Restarts"] == "1"
    assert set(assert_whole(job.out, ROWS, earlier)["status"]) == {"complete"}
    assert job.steps() == {(node, "0", "2") for node in NODES}
    assert job.output.count("The cluster: 2 nodes, 4 CPU and 2 GPU") == 2 and "Traceback" not in job.output


def two_jobs_share_a_node_and_one_is_cancelled(lab):
    sizes = ("--nodes=1", "--cpus-per-task=1")
    kept = Job(lab, "kept", *sizes, "--nodelist=first", "--gpus-per-node=0", held=True)
    cancelled = Job(lab, "cancelled", *sizes, "--nodelist=first", held=True)
    for job in (kept, cancelled):
        job.wait_until(job.steps)
    slurm("scancel", cancelled.id)
    assert cancelled.ending()[0] == "CANCELLED" and cancelled["Restarts"] == "0"
    kept.hold.unlink()
    assert kept.ending() == ("COMPLETED", "0:0") and "The cluster: 1 node, 1 CPU and 0 GPU" in kept.output
    assert set(assert_whole(kept.out, ROWS)["status"]) == {"complete"}


def a_head_that_dies_ends_the_job(lab):
    (deep := lab / ("deep" * 20)).mkdir()  # Too deep for a socket.
    job = Job(lab, "headless", "--cpus-per-task=1", RAY_TMPDIR=str(deep))
    assert job.ending() == ("FAILED", "1:0") and "Ray's head did not start" in job.output


def a_node_that_cannot_join_ends_the_job(lab):
    (shims := lab / "shims").mkdir()
    (shims / "ray").write_text(f'#!/bin/sh\n[ "$(hostname)" = first ] && exec {BIN}/ray "$@"\n')
    (shims / "ray").chmod(0o755)
    job = Job(lab, "alone", "--cpus-per-task=1", PATH=f"{shims}:{BIN}:{os.defpath}")
    assert job.ending() == ("FAILED", "1:0") and "Ray on the other nodes did not start" in job.output


def bad_input_is_not_requeued(lab):
    job = Job(lab, "bad", "--nodes=1", "--cpus-per-task=1", study="missing.yaml")
    assert job.ending() == ("FAILED", "2:0") and job["Restarts"] == "0"


def main(lab):
    with ExitStack() as stack:
        try:
            idle = processes(nodes := start_slurm(stack, lab))
            for check in (
                a_job_that_runs_out_of_time_is_requeued_and_goes_on,
                two_jobs_share_a_node_and_one_is_cancelled,
                a_head_that_dies_ends_the_job,
                a_node_that_cannot_join_ends_the_job,
                bad_input_is_not_requeued,
            ):
                check(lab)
                wait_until(lambda: processes(nodes) <= idle, seconds=90)  # The jobs leave nothing behind.
                print(f"Passed: {check.__name__.replace('_', ' ')}.", flush=True)
        except Exception:
            for log in (*lab.glob("*.log"), *lab.glob("*/slurm-*.out")):
                print(f"==> {log.relative_to(lab)}\n{log.read_text()}")
            raise
    print(f"Passed on {slurm('slurmd', '-V')}.")


if __name__ == "__main__":
    os.environ.update(STAY_LOCAL)
    if sys.argv[1:] == ["inside"]:
        with tempfile.TemporaryDirectory(prefix="pt", dir="/tmp") as folder:
            main(Path(folder))
    elif os.geteuid() or not all(map(shutil.which, ("ip", "munged", "slurmctld", "slurmd", "sbatch"))):
        sys.exit("This needs root, and Debian's iproute2, munge and slurm-wlm.")
    else:
        walls = "unshare --net --mount --uts --pid --fork --kill-child --mount-proc"
        os.execvp("unshare", [*walls.split(), sys.executable, "-m", "tests.slurm", "inside"])
