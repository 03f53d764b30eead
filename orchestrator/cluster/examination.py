"""Runs the checkup on every node at once, for `prunetune doctor`."""

import time
from contextlib import suppress
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from orchestrator.cluster.nodes import last_line, name_of
from orchestrator.cluster.session import Session
from trainables.storage.locations import Location
from trainables.worker.checkup import CHECKS, Checkup, Finding
from trainables.worker.grants import GrantedResources
from trainables.worker.node_check import versions

_SECONDS_A_CHECK = 180
_MOST_DEATHS = 3
_WITHOUT_TRIALS = ("versions", "storage")  # The checks for a node with no CPUs, such as a head.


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
