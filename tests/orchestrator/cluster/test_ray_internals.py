"""Each private part of Ray that ray_internals/ uses. A failure names what an upgrade changed."""

import inspect
import pkgutil
import re
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
import ray
from packaging.requirements import Requirement
from ray.air.execution import ResourceManager
from ray.air.execution._internal.actor_manager import RayActorManager
from ray.air.execution._internal.tracked_actor import TrackedActor
from ray.air.execution._internal.tracked_actor_task import TrackedActorTask
from ray.exceptions import NodeDiedError, OutOfMemoryError, RayActorError, WorkerCrashedError

from orchestrator.cluster.ray_internals.node import AGENT_PORTS
from orchestrator.cluster.ray_internals.tune import _TolerantManager
from tests.wheel import PACKAGES, ROOT

CONTROLLER = "ray.tune.execution.tune_controller:TuneController"
MANAGER = "ray.air.execution._internal.actor_manager:RayActorManager"
# With the parameters that we pass.
NAMES = {
    "ray._private.ray_constants:ENABLE_RAY_CLUSTER": None,
    "ray._private.services:canonicalize_bootstrap_address": ["addr"],
    "ray._private.accelerators:get_accelerator_manager_for_resource": ["resource_name"],
    "ray._private.accelerators:AcceleratorManager.get_current_process_visible_accelerator_ids": [],
    "ray._private.accelerators:AcceleratorManager.get_current_node_num_accelerators": [],
    "ray._private.accelerators:AcceleratorManager.get_visible_accelerator_ids_env_var": [],
    "ray.tune.experiment:Trial.error_file": None,
    "ray._private.node:Node.start_api_server": None,
    "ray._private.node:Node.start_monitor": None,
    "ray._private.node:Node.start_ray_processes": ["self"],
    "ray._private.node:Node.remaining_processes_alive": ["self"],
    "ray._private.node:Node.kill_all_processes": ["self", "check_alive"],
    "ray._private.services:get_node": ["gcs_address", "node_id"],
    "ray._private.parameter:RayParams": AGENT_PORTS,
    "ray._private.utils:get_num_cpus": [],
    "ray._private.node:Node.get_session_dir_path": ["self"],
    "ray._raylet:persist_port": None,
    "ray._raylet:DASHBOARD_AGENT_LISTEN_PORT_NAME": None,
    "ray._raylet:AuthenticationTokenLoader.instance": None,
    "ray._raylet:AuthenticationTokenLoader.reset_cache": None,
    f"{CONTROLLER}._maybe_reuse_cached_actor": ["self", "trial"],
    f"{MANAGER}.is_actor_started": ["self", "tracked_actor"],
    f"{MANAGER}.cleanup": ["self"],
    f"{MANAGER}._actor_task_failed": ["self", "tracked_actor_task", "exception"],
    "ray.tune.utils.object_cache:_ObjectCache.increase_max": ["self", "key", "by"],
}
# Those that a constructor sets, by the class.
ATTRIBUTES = {
    CONTROLLER: (
        "_actor_cache _actor_manager _trials _trial_to_actor _resetting_trials _stopped_trials "
        "_failed_trials _live_trials _trials_to_cache"
    ),
    "ray.tune.execution.tune_controller:TrialRunnerWrapper": "_tune_controller",
    "ray._private.node:Node": "_ray_params",
    "ray.tune.experiment:Trial": "max_failures temporary_state",
    "ray.tune.experiment.trial:_TemporaryTrialState": "ray_actor",
}


@pytest.mark.parametrize("name", NAMES)
def test_a_private_name_is_there_and_takes_our_arguments(name):
    found = pkgutil.resolve_name(name)
    if NAMES[name] is not None:
        inspect.signature(found).bind(**dict.fromkeys(NAMES[name]))


@pytest.mark.parametrize(
    ("owner", "name"), [(owner, name) for owner in ATTRIBUTES for name in ATTRIBUTES[owner].split()]
)
def test_a_private_attribute_is_still_set(owner, name):
    assert re.search(rf"self\.{name}\b[^=\n]*=", inspect.getsource(pkgutil.resolve_name(owner).__init__))


@pytest.mark.parametrize("setting", ["enable_worker_prestart", "prestart_worker_first_driver"])
def test_a_system_setting_is_still_known(setting):
    assert "_system_config" in inspect.getsource(ray.init)
    assert setting.encode() in (Path(ray.__file__).parent / "core/src/ray/raylet/raylet").read_bytes()


@pytest.mark.parametrize(
    "death",
    [OutOfMemoryError("the node is low on memory"), NodeDiedError("it is gone"), WorkerCrashedError()],
)
def test_each_death_that_ray_reports_goes_to_the_trial_and_does_not_end_the_run(death):
    manager, heard = RayActorManager(ResourceManager()), []
    worker = TrackedActor(actor_id=1)
    task = TrackedActorTask(worker, on_error=lambda _, error: heard.append(error))
    with pytest.raises(RuntimeError, match="unexpected exception"):  # Once Tune mends this, ours can go.
        manager._actor_task_failed(task, death)
    manager.__class__, manager._cleanup_actor = (
        _TolerantManager,
        lambda tracked_actor: heard.append(tracked_actor),
    )
    manager._actor_task_failed(task, death)
    assert heard[0] is worker and isinstance(heard[1], RayActorError) and str(death) in str(heard[1])


def test_the_module_uses_no_private_name_beyond_these():
    source = "".join(path.read_text() for path in (ROOT / "orchestrator/cluster/ray_internals").glob("*.py"))
    used = set(re.findall(r"(?<!self)[.\"](_[a-z]\w+)", source))
    assert used and used - set(re.findall(r"\w+", f"{NAMES} {ATTRIBUTES}")) == set()


@pytest.mark.parametrize(
    ("libraries", "modules"),
    [
        ("ray", ["orchestrator/cluster/ray_internals/node.py", "orchestrator/cluster/ray_internals/tune.py"]),
        ("torch", ["trainables/runtime/torch_internals.py"]),
        ("mlflow|optuna|torchvision", []),
    ],
)
def test_no_other_module_imports_a_private_part(libraries, modules):
    private = re.compile(rf"^\s*(from|import) ({libraries})\b[\w.]*(\._| import (.*, )?_)", re.MULTILINE)
    sources = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    found = [path.relative_to(ROOT).as_posix() for path in sources if private.search(path.read_text("utf-8"))]
    assert sorted(found) == modules


@pytest.mark.parametrize("library", ["ray", "mlflow"])
def test_a_library_whose_insides_we_use_is_capped_at_the_tested_minor_version(library):
    required = map(
        Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    )
    (allowed,) = [each.specifier for each in required if each.name == library]
    major, minor, _ = map(int, version(library).split("."))
    assert [f"{major}.{minor + step}.0" in allowed for step in (-1, 0, 1)] == [False, True, False]
