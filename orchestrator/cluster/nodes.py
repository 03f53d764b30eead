"""Checking that every node can work for a study: briefly before it starts, and in full for `doctor`."""

import logging
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from orchestrator.cluster.session import Session
from search_spaces.errors import InputError
from search_spaces.study import Study
from trainables.data.dataset import Split
from trainables.data.sources.images.stored_images import StoredImages
from trainables.data.streamed import Streamed
from trainables.storage.buckets import StorageError, briefly
from trainables.storage.locations import Location
from trainables.task import Task
from trainables.worker.checkup import CHECKS, Checkup, Finding
from trainables.worker.grants import GrantedResources
from trainables.worker.node_check import NodeRequirements, inspect_node, versions

logger = logging.getLogger(__name__)

_SECONDS = 120  # Ray may first have to build a job's runtime environment there.
_SECONDS_A_CHECK = 180
_MOST_DEATHS = 3
_WITHOUT_TRIALS = ("versions", "storage")  # The checks for a node with no CPUs, such as a head.


@dataclass(frozen=True)
class CheckedNodes:
    """What the check of the nodes has learnt of the cluster."""

    hardware: dict[str, str]  # By node.
    autoscales: bool


def require_writable(storage: Location, is_the_cache: bool) -> None:
    probe = storage / f".probe-{uuid.uuid4().hex}"
    try:
        with briefly():  # A wrong address is likelier than an outage.
            probe.write(b"probe")
            probe.read()
            probe.remove()
    except (StorageError, FileNotFoundError) as error:
        remedy = "Check the place, and give any credentials again: a study does not store them."
        if is_the_cache:
            remedy = "Set PRUNETUNE_CACHE to a folder with room, which you may write."
        raise InputError(f"storage: {str(error).replace(str(probe), str(storage))} {remedy}") from None


@contextmanager
def marked(folder: Location) -> Iterator[Location]:
    """Put a file in `folder` for the block, by which a node can tell that it sees the driver's folder."""
    (marker := folder / f".marker-{uuid.uuid4().hex}").write(b"marker")
    try:
        yield marker
    finally:
        with suppress(StorageError), briefly():
            marker.remove()


@contextmanager
def requirements_of(study: Study, task: Task, home: Location) -> Iterator[NodeRequirements]:
    """What each node must have. Its markers stay until the block ends, for nodes that join later."""
    inputs, code = task.data.train.inputs, tuple(each for each in task.user_code if each.root)
    streamed = inputs.files if isinstance(inputs, Streamed) else ()
    with ExitStack() as stack:
        folders = [home] if study.storage else [home, task.storage]
        markers = tuple(stack.enter_context(marked(folder)) for folder in folders)
        yield NodeRequirements(versions(*study.model.libraries), markers, code, streamed)


def last_line(error: RayError) -> str:
    """A worker's own error message, without Ray's traceback."""
    return str(error).strip().splitlines()[-1].rstrip(".")


def name_of(node: dict[str, Any]) -> str:
    return f"{node['NodeManagerHostname']} ({node['NodeManagerAddress']})"


def check_nodes(requirements: NodeRequirements) -> CheckedNodes:
    """Raise an InputError that names the first node that cannot work for the study."""
    port = str(ray.get_runtime_context().gcs_address).rpartition(":")[2]
    inspect: Any = ray.remote(num_cpus=0, max_retries=0)(inspect_node)
    asked = {
        inspect.options(
            scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
        ).remote(requirements if node["Resources"].get("CPU") else None, port): node
        for node in ray.nodes()
        if node["Alive"]
    }
    ray.wait(list(asked), num_returns=len(asked), timeout=_SECONDS)
    hardware, autoscales = {}, False
    for answer, node in asked.items():
        name = name_of(node)
        try:
            problem, hardware[name], sees_one = ray.get(answer, timeout=0)
        except GetTimeoutError:  # The node is busy, and is checked before its first trial.
            logger.warning("Node %s has not answered in %d s.", name, _SECONDS)
            continue
        except RayError as error:
            if not any(each["Alive"] for each in ray.nodes() if each["NodeID"] == node["NodeID"]):
                continue  # The node died meanwhile.
            raise InputError(
                f"node {name} cannot run prunetune ({last_line(error)}). "
                "Install it there, or take the node out."
            ) from None
        if problem:
            raise InputError(f"node {name} {problem}")
        if gpus := node["Resources"].get("GPU"):
            kinds = [
                key.partition(":")[2] for key in node["Resources"] if key.startswith("accelerator_type:")
            ]
            hardware[name] += f", {gpus:g} {' '.join([*kinds, 'GPU'])}"
        autoscales |= sees_one
    return CheckedNodes(hardware, autoscales)


def for_other_nodes(study: Study, task: Task) -> Task:
    """The task with its decoded images published to `storage`. Arrays go through Ray's object store."""

    def published(split: Split) -> Split:
        if study.storage and isinstance(split.inputs, StoredImages):
            return replace(split, inputs=split.inputs.publish(task.storage))
        return split

    return task.with_data(task.data.with_splits(published))


def examine_nodes(session: Session, marker: Location, use_gpus: bool) -> dict[str, dict[str, Finding]]:
    """Each node's findings, by check. `marker` is a file that the driver has written to the storage."""
    nodes = sorted((node for node in ray.nodes() if node["Alive"]), key=name_of)
    examinations = [_Examination(node, marker, use_gpus, session.users_home) for node in nodes]
    try:
        while waiting := [each for each in examinations if each.checks_left]:
            ready, _ = ray.wait([each.answer for each in waiting], timeout=1)
            for each in waiting:
                if each.answer in ready or each.is_overdue:
                    each.take_answer()
    finally:
        for each in examinations:
            each.end()
    names = [name_of(node) for node in nodes]
    unique = [
        name if names.count(name) == 1 else f"{name} {node['NodeID'][:6]}"
        for name, node in zip(names, nodes, strict=True)
    ]
    return {name: each.findings for name, each in zip(unique, examinations, strict=True)}


class _Examination:
    """One node's checks, one at a time, so that a crash is laid to the check that caused it."""

    def __init__(self, node: dict[str, Any], marker: Location, use_gpus: bool, home: str | None) -> None:
        cpu, gpu = min(1, node["Resources"].get("CPU", 0)), use_gpus and bool(node["Resources"].get("GPU"))
        self.findings: dict[str, Finding] = {}
        self.checks_left = [name for name in CHECKS if cpu or name in _WITHOUT_TRIALS]
        self._granted = GrantedResources(cpu, float(gpu and cpu), bool(gpu and cpu))
        self._node, self._deaths = node["NodeID"], 0
        self._arguments = self._granted, versions(), marker, home
        self._start_worker()
        self._ask()

    @property
    def is_overdue(self) -> bool:
        return time.monotonic() - self._asked_at > _SECONDS_A_CHECK

    def take_answer(self) -> None:
        name = self.checks_left.pop(0)
        try:
            self.findings[name] = ray.get(self.answer, timeout=0)
        except TimeoutError:
            silence = (
                f"no answer in {_SECONDS_A_CHECK} s. Other jobs may hold the {self._granted} that it needs."
            )
            self.findings[name], self.checks_left = Finding(False, silence), []
        except RayError as error:
            self.findings[name] = Finding(False, f"its worker died ({last_line(error)}).")
            self._deaths += 1
            if self._deaths == _MOST_DEATHS or name == CHECKS[0]:  # No worker survives on this node.
                self.checks_left = []
            else:
                self._start_worker()
        if name == "device" and not self.findings[name].passed:
            self.checks_left = [each for each in self.checks_left if each in _WITHOUT_TRIALS]
        if self.checks_left:
            self._ask()

    def end(self) -> None:
        with suppress(RayError):
            ray.get(self._worker.close.remote(), timeout=2)
        ray.kill(self._worker)

    def _start_worker(self) -> None:
        here = NodeAffinitySchedulingStrategy(self._node, soft=False)
        remote: Any = ray.remote(num_cpus=self._granted.cpu, num_gpus=self._granted.gpu)(Checkup)
        self._worker = remote.options(scheduling_strategy=here).remote(*self._arguments)

    def _ask(self) -> None:
        self.answer, self._asked_at = self._worker.check.remote(self.checks_left[0]), time.monotonic()
