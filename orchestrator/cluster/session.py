"""The Ray that a study runs on: the caller's, a cluster that we join, or one of our own."""

import os
import secrets
import shutil
import signal
import site
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray

from orchestrator.cluster.address import require_answer
from orchestrator.cluster.capacity import Machine
from orchestrator.cluster.ray_internals.node import (
    forget_token,
    join_cluster,
    latest_cluster_address,
    start_one_node,
)
from orchestrator.libraries import STAY_LOCAL, environment
from search_spaces.errors import InputError, WorkError, first_line

# Ray's sockets live under its folder, and a socket's path may not pass 107 bytes.
_LONGEST_TEMP_ROOT = 20
_STARTS = 6
# These let Ray survive a machine that is busy with other work. The user's own values come first. The time to
# reconnect to the GCS stays as it is, since Ray's agents outlive a killed driver by that long.
_UNDER_LOAD = {
    "RAY_worker_niceness": "0",  # At Ray's 15, a worker gets 3% of a core that it shares.
    "RAY_worker_register_timeout_seconds": "1800",
    "RAY_agent_register_timeout_ms": "1800000",
    "RAY_gcs_server_port_wait_time_s": "600",
    "RAY_health_check_failure_threshold": "120",  # Half an hour before the only node is called dead.
}


@dataclass(frozen=True)
class Session:
    """A running Ray, and a folder that lasts as long as it does."""

    scratch: Path
    is_ours: bool  # We started it, so it has one node, which is this machine.

    @property
    def users_home(self) -> str | None:
        """The home to give back to the workers of our own Ray, which inherit a private one."""
        return str(Path.home()) if self.is_ours else None


@contextmanager
def ray_session(
    where: str | Machine | None, code: list[Path], logs: Path, censor: Callable[[str], str]
) -> Iterator[Session]:
    """Join the address `where`, or start Ray on that machine. `code` are folders for the workers' path.

    A Ray that the caller has started is used as it is, and left running.
    """
    root = tempfile.gettempdir()
    with ExitStack() as cleanup:
        scratch = Path(tempfile.mkdtemp(prefix="pt", dir=root if len(root) <= _LONGEST_TEMP_ROOT else "/tmp"))
        cleanup.callback(shutil.rmtree, scratch, ignore_errors=True)
        is_ours = isinstance(where, Machine) and not ray.is_initialized()
        if not ray.is_initialized():
            cleanup.callback(_keep_logs, scratch, logs, censor)
            cleanup.callback(forget_token)
            cleanup.callback(ray.shutdown)
            # The code is copied aside, since Ray would leave out whatever a .gitignore above them names.
            copies = [str(shutil.copytree(folder, scratch / folder.name)) for folder in code]
            runtime_env = {"py_modules": copies} if copies else None
            if isinstance(where, Machine):
                _start(where, scratch, runtime_env)
            else:
                _join(str(where), runtime_env)
        yield Session(scratch, is_ours)


def _start(machine: Machine, scratch: Path, runtime_env: dict[str, Any] | None) -> None:
    """Start a Ray that listens on loopback only, and connects nowhere else."""
    # Without this file in its home, a Ray head asks the cloud's metadata addresses who it is.
    home = scratch / "home"
    token = home / ".ray" / "auth_token"
    token.parent.mkdir(mode=0o700, parents=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    # Ray would make this token itself, but announces it on the terminal, past Python's logging.
    token.touch(mode=0o600)
    token.write_text(secrets.token_hex(32))
    forget_token()
    variables = {"HOME": str(home), "PYTHONUSERBASE": site.getuserbase(), "RAY_TMPDIR": str(scratch)}
    variables |= {name: value for name, value in _UNDER_LOAD.items() if name not in os.environ}
    with _our_sigterm_handler_kept(), environment(**STAY_LOCAL, **variables, **machine.variables):
        for start in range(1, _STARTS + 1):
            try:
                start_one_node(machine.cpus, runtime_env, with_fixed_ports=start > 1)
                return
            except Exception as error:  # Ray has errors of many kinds.
                if start == _STARTS:
                    raise WorkError(f"Ray does not start ({first_line(error)}). See logs/ray/.") from None
                ray.shutdown()


def _join(address: str, runtime_env: dict[str, Any] | None) -> None:
    try:
        if address == "auto":  # Ray's record may name a cluster that has since ended.
            require_answer(latest_cluster_address(), "--address auto")
        with _our_sigterm_handler_kept():
            join_cluster(address, runtime_env)
    except InputError:
        raise
    except Exception as error:  # Ray has errors of many kinds.
        raise InputError(
            f"cannot join Ray at {address}: {first_line(error)}. Run this on one of its nodes, with the "
            "cluster's version of Ray, and with its RAY_AUTH_MODE and token."
        ) from None


@contextmanager
def _our_sigterm_handler_kept() -> Iterator[None]:
    on_terminate = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_terminate)  # Ray's own handler exits without our results.


def _keep_logs(scratch: Path, logs: Path, censor: Callable[[str], str]) -> None:
    """Copy Ray's logs into the study's folder, censored: they repeat the command line and its credentials."""
    source = scratch / "ray" / "session_latest" / "logs"
    with suppress(OSError):  # A full disk must not hide the error that matters.
        if source.is_dir():
            shutil.rmtree(logs / "ray", ignore_errors=True)
            (logs / "ray").mkdir()
            for file in source.iterdir():
                if file.is_file() and (text := file.read_text("utf-8", "replace")):
                    (logs / "ray" / file.name).write_text(censor(text), "utf-8")
