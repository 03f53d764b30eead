"""The real servers that tests start on loopback, and end by their process ids."""

import os
import secrets
import socket
import sys
import threading
import time
import urllib.request
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from orchestrator.libraries import STAY_LOCAL

BIN = Path(sys.executable).parent
KEY, SECRET = "KEYID4TESTS", "s3cret/with+signs"


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def request(url, method="GET"):
    """None while nothing answers."""
    try:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return opener.open(urllib.request.Request(url, method=method), timeout=30).read() or True
    except OSError:
        return None


def kill_family(process):
    with suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


@contextmanager
def running(command, log, **variables):
    with log.open("a") as output:
        environment = os.environ | STAY_LOCAL | variables
        process = psutil.Popen(
            [*map(str, command)], stdout=output, stderr=output, env=environment, cwd=log.parent
        )
    try:
        yield process
    finally:
        kill_family(process)


def s3_uri(endpoint):
    return f"s3://{KEY}:{SECRET}@bucket/some/prefix?endpoint_override={endpoint}&scheme=http"


@contextmanager
def s3_server(folder, host="127.0.0.1"):
    port = free_port()
    with running(
        [BIN / "moto_server", "-H", host, "-p", port], folder / "moto.log", MOTO_EC2_LOAD_DEFAULT_AMIS="false"
    ):
        wait_until(lambda: request(f"http://{host}:{port}/bucket", "PUT"))
        yield s3_uri(f"{host}:{port}")


def mlflow_command(folder, port):
    stores = [
        "--backend-store-uri",
        f"sqlite:///{folder}/mlflow.db",
        "--artifacts-destination",
        f"{folder}/files",
    ]
    server = [BIN / "mlflow", "server", "--workers", "1", "--host", "127.0.0.1", "--port", port]
    return ["env", "MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false", *server, *stores]


def ray_variables(home, token):
    """With the file that keeps a head from asking the cloud's metadata addresses who it is."""
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    quick_to_notice_a_death = {
        "RAY_health_check_initial_delay_ms": "1000",
        "RAY_health_check_period_ms": "500",
        "RAY_health_check_timeout_ms": "3000",
    }
    own = {"HOME": str(home), "RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": token, "RAY_worker_niceness": "0"}
    return own | quick_to_notice_a_death


# `ray start` refuses to add a node to a Ray that keeps to loopback.
_NODE = """
import signal, sys
from ray._private.node import Node
from ray._private.parameter import RayParams
address, cpus, gpus = sys.argv[1:]
sizes = {"num_cpus": int(cpus), "num_gpus": int(gpus), "object_store_memory": 200_000_000}
ports = {"min_worker_port": 0, "max_worker_port": 0, "dashboard_agent_listen_port": 0}
node = Node(RayParams(gcs_address=address, node_ip_address="127.0.0.1", **sizes, **ports), head=False)
print("Ray runtime started")
signal.pause()
"""


class Cluster(ExitStack):
    """A head with no CPUs, to which nodes can be added."""

    def __init__(self, folder):
        super().__init__()
        self.address, self._folder = f"127.0.0.1:{(port := free_port())}", folder
        self.variables = ray_variables(folder, secrets.token_hex(32))
        options = f"--port={port} --num-cpus=0 --include-dashboard=false --object-store-memory=200000000"
        self._start([BIN / "ray", "start", "--head", "--block", f"--temp-dir={folder}", *options.split()])

    def add_node(self, cpus, gpus=0, prefix=(), **variables):
        return self._start([*prefix, sys.executable, "-c", _NODE, self.address, cpus, gpus], **variables)

    def _start(self, command, **variables):
        log = self._folder / f"node-{secrets.token_hex(4)}.log"
        node = self.enter_context(running(command, log, PYTHONUNBUFFERED="1", **self.variables | variables))
        return started(node, log)


def started(node, log):
    wait_until(lambda: "Ray runtime started" in log.read_text() or node.poll() is not None)
    assert node.poll() is None, log.read_text()
    return node


class Relay:
    """Stands before a server. While it is not `open`, requests get no answer."""

    def __init__(self, port):
        self.open, self._target = threading.Event(), port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.open.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self.open.set()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while client := self._listener.accept()[0]:
                try:
                    server = socket.create_connection(("127.0.0.1", self._target))
                except OSError:
                    client.close()
                    continue
                for ends in ((client, server), (server, client)):
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source, target):
        with suppress(OSError):
            while chunk := source.recv(1 << 16):
                self.open.wait()
                target.sendall(chunk)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)
        source.close()
