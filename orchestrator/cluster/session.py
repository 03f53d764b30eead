"""The Ray that a study runs on: the caller's, a cluster that we join, or one of our own."""

import secrets
import shutil
import signal
import site
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray
from ray._private import ray_constants, services
from ray._private.node import Node
from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

from orchestrator.cluster.address import require_answer
from orchestrator.environment import STAY_LOCAL, environment
from search_spaces.errors import InputError

# Ray's sockets live under its folder, and a socket's path may not pass 107 bytes.
_LONGEST_TEMP_ROOT = 24
_MANY_NODES = ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR


@dataclass(frozen=True)
class Session:
    scratch: Path
    is_ours: bool  # Then it has one node, which is this machine.


@contextmanager
def ray_session(
    address: str | None, code: list[Path], logs: Path, censor: Callable[[str], str]
) -> Iterator[Session]:
    """`code` are folders for the workers' path. A Ray that the caller has started is left running."""
    root = tempfile.gettempdir()
    with ExitStack() as cleanup:
        scratch = Path(tempfile.mkdtemp(prefix="pt", dir=root if len(root) <= _LONGEST_TEMP_ROOT else "/tmp"))
        cleanup.callback(shutil.rmtree, scratch, ignore_errors=True)
        is_ours = address is None and not ray.is_initialized()
        if not ray.is_initialized():
            cleanup.callback(_keep_logs, scratch, logs, censor)
            # Ray caches its token, and each start makes a new one.
            cleanup.callback(AuthenticationTokenLoader.instance().reset_cache)
            cleanup.callback(ray.shutdown)
            # From the scratch folder: Ray would leave out whatever a .gitignore above them names.
            copies = [str(shutil.copytree(folder, scratch / folder.name)) for folder in code]
            runtime_env = {"py_modules": copies} if copies else None
            if address is None:
                _start(scratch, runtime_env)
            else:
                _join(address, runtime_env)
        yield Session(scratch, is_ours)


def _start(scratch: Path, runtime_env: dict[str, Any] | None) -> None:
    """It listens on loopback only, and connects nowhere else."""
    # Without this file in its home, a Ray head asks the cloud's metadata addresses who it is.
    home = scratch / "home"
    token = home / ".ray" / "auth_token"
    token.parent.mkdir(mode=0o700, parents=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    # Ray would make this token itself, but announces it on the terminal, past Python's logging.
    token.touch(mode=0o600)
    token.write_text(secrets.token_hex(32))
    AuthenticationTokenLoader.instance().reset_cache()
    with (
        _initialising(clustered=False),
        environment(**STAY_LOCAL, HOME=str(home), PYTHONUSERBASE=site.getuserbase()),
        _without_idle_services(),
    ):
        ray.init(
            "local",
            include_dashboard=False,
            configure_logging=False,
            runtime_env=runtime_env,
            _temp_dir=str(scratch),
            # Tune's workers need an environment of their own, so those started ahead would never be used.
            _system_config={"enable_worker_prestart": False, "prestart_worker_first_driver": False},
        )


@contextmanager
def _without_idle_services() -> Iterator[None]:
    """Ray waits seconds for a dashboard that is switched off, and starts an autoscaler for one machine."""
    starters = {
        name: vars(Node)[name] for name in ("start_api_server", "start_monitor") if name in vars(Node)
    }
    for name in starters:
        setattr(Node, name, lambda *_, **__: None)
    try:
        yield
    finally:
        for name, starter in starters.items():
            setattr(Node, name, starter)


def _join(address: str, runtime_env: dict[str, Any] | None) -> None:
    try:
        with _initialising(ray_constants.env_bool(_MANY_NODES, sys.platform == "linux")):
            if address == "auto":  # It may name a cluster that has since ended.
                require_answer(str(services.canonicalize_bootstrap_address(address)), "--address auto")
            ray.init(address, configure_logging=False, runtime_env=runtime_env)
    except InputError:
        raise
    except Exception as error:  # Ray has errors of many kinds.
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")
        raise InputError(
            f"cannot join Ray at {address}: {reason}. Run this on one of its nodes, with the cluster's "
            "version of Ray, and with its RAY_AUTH_MODE and token."
        ) from None


@contextmanager
def _initialising(clustered: bool) -> Iterator[None]:
    on_terminate, before = signal.getsignal(signal.SIGTERM), ray_constants.ENABLE_RAY_CLUSTER
    ray_constants.ENABLE_RAY_CLUSTER = clustered  # Ray read it on import, which may have been long ago.
    try:
        yield
    finally:
        ray_constants.ENABLE_RAY_CLUSTER = before
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_terminate)  # Ray's own handler exits without our results.


def _keep_logs(scratch: Path, logs: Path, censor: Callable[[str], str]) -> None:
    """Copy Ray's logs into the study's folder, censored: they repeat the command line and its credentials."""
    source = scratch / "session_latest" / "logs"
    with suppress(OSError):  # A full disk must not hide the error that matters.
        if source.is_dir():
            shutil.rmtree(logs / "ray", ignore_errors=True)
            (logs / "ray").mkdir()
            for file in source.iterdir():
                if file.is_file() and (text := file.read_text("utf-8", "replace")):
                    (logs / "ray" / file.name).write_text(censor(text), "utf-8")
