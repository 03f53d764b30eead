"""Starting and joining Ray. This module does not import Tune, which takes a second longer."""

import os
import random
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from typing import Any
from unittest.mock import Mock, patch

import ray
from ray._private import ray_constants, services
from ray._private.accelerators import get_accelerator_manager_for_resource
from ray._private.node import Node
from ray._private.utils import get_num_cpus
from ray._raylet import DASHBOARD_AGENT_LISTEN_PORT_NAME, AuthenticationTokenLoader, persist_port  # type: ignore[attr-defined]

# Tune's workers need an environment of their own, so those started ahead would never be used.
NO_PRESTART = {"enable_worker_prestart": False, "prestart_worker_first_driver": False}
AGENT_PORTS = (
    "metrics_agent_port",
    "metrics_export_port",
    "dashboard_agent_listen_port",
    "runtime_env_agent_port",
)

_QUIET_PORTS = range(20_000, 32_000)  # Between those of Ray's workers and those that Linux hands out.
_PATIENCE_SECONDS = 1800


def local_cpus() -> int:
    """The number of CPUs that Ray would find here, without the seconds that starting it takes."""
    return int(get_num_cpus())


def local_gpus() -> tuple[str | None, list[str]]:
    """The variable that hides GPUs from a process, and the ids of those that a Ray would find."""
    if not (manager := get_accelerator_manager_for_resource("GPU")):
        return None, []
    visible, present = (
        manager.get_current_process_visible_accelerator_ids(),
        manager.get_current_node_num_accelerators(),
    )
    ids = [*map(str, range(present))] if visible is None else visible[:present]
    return manager.get_visible_accelerator_ids_env_var(), ids


def forget_token() -> None:
    """Clear Ray's cached authentication token, since each of our starts makes a new one."""
    AuthenticationTokenLoader.instance().reset_cache()


def latest_cluster_address() -> str:
    """The HOST:PORT that the address `auto` stands for."""
    with _clusters_allowed(_as_the_environment_says()):
        return str(services.canonicalize_bootstrap_address("auto"))


def start_one_node(cpus: int, runtime_env: dict[str, Any] | None, with_fixed_ports: bool = False) -> None:
    """Start a Ray of one node on loopback.

    The raylet dies if its agents take over 15 s to choose their ports, as they do on a busy machine. It does
    not wait for ports that are fixed, but another program may then take one first.
    """
    with _clusters_allowed(False), _without_idle_services(), _patient_start(with_fixed_ports):
        ray.init(
            "local",
            num_cpus=cpus,
            include_dashboard=False,
            configure_logging=False,
            runtime_env=runtime_env,
            _system_config={**NO_PRESTART},
        )


def join_cluster(address: str, runtime_env: dict[str, Any] | None) -> None:
    with _clusters_allowed(_as_the_environment_says()):
        ray.init(address, configure_logging=False, runtime_env=runtime_env)


def _as_the_environment_says() -> bool:
    asked = os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", str(sys.platform == "linux"))
    return asked.lower() in ("1", "true")


def _clusters_allowed(allowed: bool) -> AbstractContextManager[object]:
    """Let Ray listen beyond loopback, or forbid it. Ray itself reads this setting only on import."""
    return patch.object(ray_constants, "ENABLE_RAY_CLUSTER", allowed)


def _without_idle_services() -> AbstractContextManager[object]:
    """Keep Ray from waiting for a dashboard that is off, and from starting an autoscaler for one machine."""
    return patch.multiple(Node, start_api_server=Mock(), start_monitor=Mock())


def _patient_start(with_fixed_ports: bool) -> AbstractContextManager[object]:
    """Wait for the raylet to register while it lives. Ray gives it 30 s, and has no setting for that."""
    usual = Node.start_ray_processes

    def start_and_wait(node: Any) -> None:
        if with_fixed_ports:
            _fix_agent_ports(node)
        usual(node)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while node.remaining_processes_alive() and time.monotonic() < deadline:
            with suppress(RuntimeError):  # The raylet has not registered yet.
                services.get_node(node.gcs_address, node.node_id)
                return
            time.sleep(0.05)
        node.kill_all_processes(check_alive=False)
        raise RuntimeError("its raylet has ended, or does not answer")

    return patch.object(Node, "start_ray_processes", start_and_wait)


def _fix_agent_ports(node: Any) -> None:
    ports = dict(zip(AGENT_PORTS, _free_ports(), strict=False))
    node._ray_params.update(**ports)
    # Ray does not pass this one on to the raylet, which would still wait for the agent's file.
    listens_at = ports["dashboard_agent_listen_port"]
    persist_port(node.get_session_dir_path(), node.node_id, DASHBOARD_AGENT_LISTEN_PORT_NAME, listens_at)


def _free_ports() -> Iterator[int]:
    for port in random.SystemRandom().sample(_QUIET_PORTS, 100):  # The user may have seeded `random`.
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        yield port
