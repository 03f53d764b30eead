"""A Ray on this machine that listens on loopback only, and connects nowhere else."""

import math
import secrets
import shutil
import signal
import site
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import ray
from ray._private import ray_constants
from ray._private.utils import get_num_cpus
from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

from orchestrator.environment import STAY_LOCAL, environment
from search_spaces.errors import InputError
from search_spaces.study import Study

# Ray's sockets live under its folder, and a socket's path may not pass 107 bytes.
_LONGEST_TEMP_ROOT = 24


def trials_at_once(study: Study) -> int:
    cpus = ray.cluster_resources().get("CPU", 0) if ray.is_initialized() else get_num_cpus()
    if study.resources.cpu > cpus:
        raise InputError(
            f"resources.cpu: a trial asks for {study.resources.cpu:g}. Use at most {cpus:g} here."
        )
    slots = math.floor(cpus / study.resources.cpu)
    return min(slots, study.search.max_concurrent or slots)


@contextmanager
def local_ray(logs: Path) -> Iterator[Path]:
    """Yields a scratch folder. A Ray that the caller has started is used as it is, and left running."""
    root = tempfile.gettempdir()
    with ExitStack() as cleanup:
        scratch = Path(tempfile.mkdtemp(prefix="pt", dir=root if len(root) <= _LONGEST_TEMP_ROOT else "/tmp"))
        cleanup.callback(shutil.rmtree, scratch, ignore_errors=True)
        if not ray.is_initialized():
            cleanup.callback(_keep_logs, scratch, logs)
            # Ray caches its token, and each start makes a new one.
            cleanup.callback(AuthenticationTokenLoader.instance().reset_cache)
            cleanup.callback(ray.shutdown)
            _start(scratch)
        yield scratch


def _start(scratch: Path) -> None:
    # Without this file in its home, a Ray head asks the cloud's metadata addresses who it is.
    home = scratch / "home"
    token = home / ".ray" / "auth_token"
    token.parent.mkdir(mode=0o700, parents=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    # Ray would make this token itself, but announces it on the terminal, past Python's logging.
    token.touch(mode=0o600)
    token.write_text(secrets.token_hex(32))
    AuthenticationTokenLoader.instance().reset_cache()
    on_terminate, clustered = signal.getsignal(signal.SIGTERM), ray_constants.ENABLE_RAY_CLUSTER
    ray_constants.ENABLE_RAY_CLUSTER = False  # In case the caller imported Ray before STAY_LOCAL was set.
    try:
        with environment(**STAY_LOCAL, HOME=str(home), PYTHONUSERBASE=site.getuserbase()):
            ray.init("local", include_dashboard=False, configure_logging=False, _temp_dir=str(scratch))
    finally:
        ray_constants.ENABLE_RAY_CLUSTER = clustered
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_terminate)  # Ray's own handler exits without our results.


def _keep_logs(scratch: Path, logs: Path) -> None:
    source = scratch / "session_latest" / "logs"
    if source.is_dir():
        shutil.rmtree(logs / "ray", ignore_errors=True)
        shutil.copytree(source, logs / "ray")
