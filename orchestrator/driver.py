"""Runs whatever the ledger says is missing. A first run and a resumed one are the same thing."""

import socket
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, closing

import ray
from ray.exceptions import RayError
from rich.console import Console
from rich.text import Text

from orchestrator.cluster.capacity import Capacity, Machine
from orchestrator.cluster.latency import time_layers, time_rows, untimed_rows
from orchestrator.cluster.nodes import (
    check_nodes,
    for_other_nodes,
    last_line,
    require_writable,
    requirements_of,
)
from orchestrator.cluster.session import ray_session
from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import FAULTS, Ledger, fault_reason
from orchestrator.ledger.retention import ModelRetention
from orchestrator.ledger.rows import Row
from orchestrator.ledger.snapshot import Snapshot
from orchestrator.ledger.table import trials_table, write_table
from orchestrator.libraries import chatter_to
from orchestrator.provenance import (
    record_machines,
    record_start,
    rows_with_damaged_files,
    rows_without_their_model,
)
from orchestrator.search.dispatcher import Assignment, Dispatcher
from orchestrator.search.plan import Plan
from orchestrator.tracking.messages import Publication
from orchestrator.tracking.tracker import Tracker
from orchestrator.tune.scheduler import Halving
from orchestrator.tune.tuner import run_tuner
from search_spaces.errors import WorkError, counted, first_few
from search_spaces.sections.latency import LatencyTable
from search_spaces.study import DENSE, Study
from trainables.task import Task
from trainables.worker.grants import GrantedResources
from trainables.worker.node_check import hardware

ShowProgress = Callable[[Ledger, Dispatcher], AbstractContextManager[None]]

_TABLE_SECONDS = 5


def machine_for(study: Study, address: str | None) -> Machine | None:
    """This machine's resources, or None for a cluster, where a GPU that torch cannot use is an error."""
    if address or (ray.is_initialized() and len(ray.nodes()) > 1):
        return None
    return Machine.inspect(tries_gpus=any(study.resources_of(each).gpu for each in (DENSE, *study.methods)))


def preflight(plan: Plan, address: str | None, machine: Machine | None) -> str:
    """Refuse resources or storage that cannot work, and return words for where the trials will run."""
    if machine and not ray.is_initialized():
        (capacity := Capacity(plan.study, machine)).require_fit()
        where = f"{counted(capacity.at_once, 'trial')} at a time"
    else:
        where = f"on Ray at {address}" if address else "on the running Ray"
    require_writable(plan.task.storage, is_the_cache=not plan.study.storage)
    return where


def run_study(
    plan: Plan,
    folder: StudyFolder,
    where: str | Machine | None,
    console: Console,
    show_progress: ShowProgress,
    write_views: Callable[[Snapshot], Publication],
    retry_failed: bool,
) -> None:
    """Run the missing trials, write the views and complete MLflow. The caller holds the folder's lock."""
    try:
        with chatter_to(folder.log_file, plan.study.censor), closing(Ledger(folder.ledger_file)) as ledger:
            record_start(plan, ledger, folder)
            if retry_failed:
                failed = [row for row in ledger.rows if row.outcome.status == "failed"]
                for row in failed:
                    ledger.reopen(row)
                console.print(f"Running {counted(len(failed), 'failed trial')} again.")
            driver, publication = _Driver(plan, ledger, folder, where, console, show_progress), None
            try:
                publication = write_views(driver.run())
            finally:
                driver.close(publication)
            driver.write_table()  # The table gains the last of MLflow's run ids.
    except FAULTS as error:
        raise WorkError(f"cannot write {folder.ledger_file}: {fault_reason(error)}.") from None


class _Driver:
    """Runs a study's trials on Ray, and keeps its table, models and MLflow runs up to date meanwhile."""

    def __init__(
        self,
        plan: Plan,
        ledger: Ledger,
        folder: StudyFolder,
        where: str | Machine | None,
        console: Console,
        show_progress: ShowProgress,
    ) -> None:
        self._ledger, self._folder, self._where = ledger, folder, where
        self._console, self._show_progress = console, show_progress
        self._retention = ModelRetention(plan.study, ledger, folder)
        self._tracker = Tracker(plan.study, ledger, folder, self._warn)
        self._follow(plan.with_latency_table(table) if (table := ledger.facts.latency_table) else plan)
        self._table_due = 0.0

    def run(self) -> Snapshot:
        """Run the study to its end, and return it with its winners timed."""
        ledger = self._ledger
        if ledger.rows:
            self._retention.sweep()
            self._remake_lost_models(rows_with_damaged_files(ledger.rows, self._folder))
        # A latency budget is checked where the trials run, even if only that is left to do.
        needs_ray = self._dispatcher.has_work or bool(
            ledger.facts.latency_table and untimed_rows(ledger, self._folder)
        )
        while True:
            if needs_ray:
                started = time.monotonic()
                self._run_trials()
                ledger.update_facts(seconds=ledger.facts.seconds + time.monotonic() - started)
            self._time_winners(None)
            if self._dispatcher.has_work:
                self._console.print("Some winners have missed their latency budget. Cutting those again.")
            self._remake_lost_models()  # A model that came out otherwise may have changed its cell's winner.
            if not (needs_ray := self._dispatcher.has_work):
                break
        ledger.update_facts(finished=True)
        self._tracker.log_models()
        return Snapshot(self._folder, self._folder.read_study(), ledger.rows, ledger.facts)

    def close(self, publication: Publication | None) -> None:
        self._retention.close()
        if problem := self._tracker.close(publication):
            command = f"prunetune sync {self._folder.quoted}"
            self._warn(f"MLflow lacks some runs or files ({problem}). `{command}` adds them.")

    def _run_trials(self) -> None:
        study, task, ledger, folder = self._plan.study, self._plan.task, self._ledger, self._folder
        code = sorted({folder.code / each.copy_name for each in task.user_code if each.root})
        machine = self._where if isinstance(self._where, Machine) else None
        with ray_session(self._where, code, folder.logs, study.censor) as session, ExitStack() as stack:
            if session.is_ours:
                requirements, capacity = None, Capacity(study, machine)
                record_machines(ledger, {socket.gethostname(): hardware()}, study.model)
            else:
                requirements = stack.enter_context(requirements_of(study, task, self._retention.home))
                nodes, said = check_nodes(requirements), study.search.autoscaling
                capacity = Capacity(study, machine, grows=nodes.autoscales if said is None else said)
                record_machines(ledger, nodes.hardware, study.model)
            capacity.require_fit()
            if not session.is_ours:
                task = for_other_nodes(study, task)
                self._console.print(f"The cluster: {capacity}.")
            # With a Ray of our own on CPUs, the driver's CPU is like the trials', and does the timing.
            times_on_worker = not session.is_ours or capacity.granted_by_label[DENSE].on_gpu
            timer = capacity.granted_by_label[DENSE] if times_on_worker else None
            if study.size == "latency" and not ledger.facts.latency_table:
                task = task.with_latency_table(self._time_layers(task, timer))

            # Without budgets ASHA would stop the small models, and `confirm: all` asks for every result.
            halves = study.budgets and study.search.scheduler == "asha" and study.search.confirm == "selected"
            with self._show_progress(ledger, self._dispatcher):
                halving = Halving(ledger.rows) if halves else None
                run_tuner(task, self._dispatcher, halving, capacity, session, requirements, self._warn)
            if timer:  # Without a worker, `run` times them once Ray has gone and the CPU is quiet.
                try:
                    self._time_winners(timer)
                except RayError as error:  # A neighbour may have filled the GPU.
                    reason = study.censor(last_line(error))
                    self._warn(f"No worker could time the models ({reason}), so the driver's CPU does.")

    def _remake_lost_models(self, damaged: Sequence[Row] = ()) -> None:
        missing = rows_without_their_model(self._ledger.rows, self._folder)
        if rows := self._dispatcher.remake([*dict.fromkeys([*damaged, *missing])]):
            trials = first_few([str(row.trial) for row in rows], 8)
            self._warn(f"The file of a kept model is missing or damaged. Making it again for trial {trials}.")

    def _follow(self, plan: Plan) -> None:
        self._plan, self._dispatcher = plan, Dispatcher(plan, self._ledger, self._retention.files)
        self._dispatcher.listeners.append(self._notice)
        self._ledger.update_facts(swept=plan.swept)

    def _time_layers(self, task: Task, timer: GrantedResources | None) -> LatencyTable:
        self._console.print(f"Timing the layers ({self._plan.study.latency}).")
        table = time_layers(self._plan, task, timer)
        self._ledger.update_facts(latency_table=table)
        self._follow(self._plan.with_latency_table(table))
        self._console.print(table.summary, soft_wrap=True)
        for caution in table.cautions(self._plan.study.budgets):
            self._warn(caution)
        return table

    def _time_winners(self, timer: GrantedResources | None) -> None:
        self._retention.sweep()
        if self._plan.study.latency and untimed_rows(self._ledger, self._folder):
            self._console.print("Timing the winners.")
        for problem in time_rows(self._plan, self._ledger, self._folder, timer):
            self._warn(problem)

    def _notice(self, assignment: Assignment) -> None:
        if assignment.remakes and assignment.row:
            self._warn(f"{assignment.row} came out otherwise this time, so its row has the new figures.")
        if row := assignment.row:
            self._tracker.notice(row)
            if row.finished:
                self._retention.notice(row)
                if (started := time.monotonic()) > self._table_due:
                    self.write_table()
                    # A long table is written less often.
                    self._table_due = started + max(_TABLE_SECONDS, 100 * (time.monotonic() - started))

    def write_table(self) -> None:
        write_table(trials_table(self._ledger.rows), self._folder.table_file)

    def _warn(self, message: str) -> None:
        self._console.print(Text(message, style="yellow"), soft_wrap=True)
