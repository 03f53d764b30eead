"""Making sure, before any training, that every node can work for the study."""

import logging
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from search_spaces.errors import InputError
from search_spaces.study import Study
from trainables.data.dataset import Split
from trainables.data.sources.images.stored_images import StoredImages
from trainables.data.streamed import Streamed
from trainables.storage.buckets import StorageError, briefly
from trainables.storage.locations import Location
from trainables.task import Task
from trainables.worker.node_check import NodeRequirements, inspect_node, versions

logger = logging.getLogger(__name__)

_SECONDS = 120  # Ray may first have to build a job's runtime environment there.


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
