"""What a study can use of this machine or a cluster, and how much work fits on that. Ray does the placing."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import ray

from orchestrator.cluster.ray_internals.node import local_cpus, local_gpus
from search_spaces.errors import InputError, counted
from search_spaces.study import DENSE, Study
from trainables.runtime.hardware import usable_cores
from trainables.worker.gpu_check import gpu_problems
from trainables.worker.grants import GrantedResources

NodeResources = dict[str, float]

_FRESH_SECONDS = 2
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Machine:
    """The resources of a Ray of our own. Ray would count forbidden cores, and GPUs that torch lacks."""

    cpus: int
    gpus: int
    gpus_work: bool = True  # If false, `gpu: auto` takes no GPU, though one can still be reserved.
    variables: dict[str, str] = field(default_factory=dict)  # Ray's environment, to hide unusable GPUs.
    notice: str = ""

    @classmethod
    def inspect(cls, tries_gpus: bool = True) -> "Machine":
        """Count this machine's usable cores and GPUs. `tries_gpus` computes on each, which takes seconds."""
        cpus, (variable, ids) = max(1, min(local_cpus(), usable_cores())), local_gpus()
        problems = gpu_problems(len(ids)) if ids and tries_gpus else []
        if not (reason := next(filter(None, problems), None)):
            return cls(cpus, len(ids))
        usable = [each for each, problem in zip(ids, problems, strict=True) if not problem]
        if usable and variable:
            notice = (
                f"torch can use only {len(usable)} of {len(ids)} GPUs ({reason}), so trials keep to those."
            )
            return cls(cpus, len(usable), variables={variable: ",".join(usable)}, notice=notice)
        notice = (
            f"Ray finds {counted(len(ids), 'GPU')}, but torch can use none ({reason}). "
            "Trials with `gpu: auto` run on the CPU."
        )
        return cls(cpus, len(ids), gpus_work=False, notice=notice)

    @property
    def resources(self) -> dict[str, float]:
        return {"CPU": self.cpus, "GPU": self.gpus}


class Capacity:
    """The nodes' resources, and how much work fits on them."""

    def __init__(self, study: Study, machine: Machine | None, grows: bool = False) -> None:
        """`machine` is given for a Ray on this machine alone, and stands for its node until it starts."""
        self.grows = grows
        self._study, self._machine = study, machine
        self._nodes, self._read_at = self._read_nodes(), time.monotonic()
        has_gpus = self.total("GPU") > 0 and (machine is None or machine.gpus_work)
        asked = {label: study.resources_of(label) for label in (DENSE, *study.methods)}
        # The node with the fewest cores for each GPU decides, so that a trial fits on every node.
        cores_a_gpu = min(
            (node["CPU"] / node["GPU"] for node in self.nodes if node.get("GPU") and node.get("CPU")),
            default=0,
        )
        if not all(GrantedResources.of(each, has_gpus).on_gpu for each in asked.values()):
            cores_a_gpu /= 2  # Methods on the CPU run beside them.
        self.granted_by_label = {
            label: GrantedResources.of(each, has_gpus, cores_a_gpu) for label, each in asked.items()
        }

    @property
    def nodes(self) -> list[NodeResources]:
        if time.monotonic() - self._read_at > _FRESH_SECONDS:  # Nodes come and go.
            self._nodes, self._read_at = self._read_nodes(), time.monotonic()
        return self._nodes

    def total(self, resource: str) -> float:
        return sum(node.get(resource, 0) for node in self.nodes)

    def slots(self, granted: GrantedResources) -> int:
        return sum(_fitting(granted, node) for node in self.nodes)

    @property
    def at_once(self) -> int:
        most = max(map(self.slots, self.granted_by_label.values()))
        return min(most, self._study.search.max_concurrent or most)

    @property
    def standing_workers(self) -> int:
        """How many workers may stay while idle. With mixed grants none do: they would hold up others."""
        return 0 if self.grows or len(set(self.granted_by_label.values())) > 1 else self.at_once

    def __str__(self) -> str:
        resources = f"{self.total('CPU'):g} CPU and {self.total('GPU'):g} GPU"
        return f"{counted(len(self.nodes), 'node')}, {resources}; {counted(self.at_once, 'trial')} at a time"

    def require_fit(self) -> None:
        for label, granted in self.granted_by_label.items():
            if not self.grows and self.slots(granted) == 0:
                own = label != DENSE and self._study.methods[label].resources
                most = {name: max(node.get(name, 0) for node in self.nodes) for name in ("CPU", "GPU")}
                key = "gpu" if granted.gpu > most["GPU"] else "cpu"
                raise InputError(
                    f"{f'methods.{label}.' if own else ''}resources.{key}: a trial asks for {granted}, and "
                    f"no node has that (the most are {most['CPU']:g} CPU and {most['GPU']:g} GPU). Ask for "
                    "less, or set search.autoscaling if such a node will join."
                )

    def needs_all_to_wait(self, granted: GrantedResources) -> bool:
        """True for a last try that needs the only node to itself.

        Ray can keep a GPU for one trial, but not a machine's memory. A cluster is not idled for one trial.
        """
        return granted.alone and not granted.gpu and sum(bool(node.get("CPU")) for node in self.nodes) == 1

    def has_room(self, granted: GrantedResources, under_way: Sequence[GrantedResources]) -> bool:
        """Whether such work can start now. Nothing is queued: its settings would miss later results."""
        most, alike = self._study.search.max_concurrent, Counter(under_way)[granted]
        if most and len(under_way) >= most:
            return False
        if under_way and any(map(self.needs_all_to_wait, {granted, *under_way})):
            return False
        if self.grows:  # An autoscaler adds nodes only for work that it sees waiting.
            return bool(most) or alike <= 2 * self.slots(granted)
        if not under_way:  # Work starts even if the last fitting node has died: another may take its place.
            return True
        return (
            alike < self.slots(granted)
            and sum(each.cpu for each in under_way) + granted.cpu <= self.total("CPU") + _ROUNDING
            and sum(each.gpu for each in under_way) + granted.gpu <= self.total("GPU") + _ROUNDING
        )

    def _read_nodes(self) -> list[NodeResources]:
        if self._machine and not ray.is_initialized():
            return [self._machine.resources]
        return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def _fitting(granted: GrantedResources, node: NodeResources) -> int:
    by_cpu = math.floor(node.get("CPU", 0) / granted.cpu + _ROUNDING)
    if not granted.gpu:
        return by_cpu
    return min(by_cpu, int(node.get("GPU", 0)) * math.floor(1 / granted.gpu + _ROUNDING))
