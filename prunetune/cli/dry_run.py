"""What `run --dry-run` prints: the plan, and an estimate of the study's time and disk."""

from __future__ import annotations

import os
from itertools import groupby
from typing import TYPE_CHECKING

from rich.console import Console
from rich.filesize import decimal
from rich.table import Table

from orchestrator.libraries import STAY_LOCAL, environment
from prunetune.cli.terminal import table
from search_spaces.errors import counted, first_line
from search_spaces.reading.references import is_reference
from search_spaces.study import Study

if TYPE_CHECKING:
    from orchestrator.estimate import StudyEstimate
    from orchestrator.search.plan import Plan

SECONDS_IN = {"days": 86_400, "h": 3600, "min": 60, "s": 1}
_MOST_COLUMN_LINES = 200


def show_dry_run(console: Console, study: Study, address: str | None) -> None:
    with environment(**STAY_LOCAL):
        # They import torch, so only once the study file has passed.
        from orchestrator.estimate import estimate
        from orchestrator.search.plan import make_plan

        show_plan(console, plan := make_plan(study, say=console.print))
        try:
            found = estimate(plan)
        except Exception as error:  # It trains the user's model, which may raise anything. The plan stands.
            reason = study.censor(f"{type(error).__name__}: {first_line(error)}")
            console.print(
                f"\nNo estimate, since a few steps with the model failed ({reason}).", style="yellow"
            )
            return
    # Not `cluster_address`, which would connect to it.
    on_a_cluster = (address or os.environ.get("RAY_ADDRESS") or "local") != "local"
    console.print("", *describe(found, study, on_a_cluster), sep="\n", soft_wrap=True)


def show_plan(console: Console, plan: Plan) -> None:
    from trainables.training.stages import is_cached

    study, task, data = plan.study, plan.task, plan.task.data
    console.print(
        f"{study.name}: {study.model.name} with {task.dense_params:,} parameters, on {study.data} "
        f"({len(data.train):,} training, {len(data.val):,} validation and {len(data.test):,} test samples)"
    )
    console.print(f"{task.objective.metric.legend}\n")
    if data.columns:
        console.print(_columns(data.columns))
    count, varied = ("points", "swept") if study.is_sweep else ("trials", "searched")
    cells = table("Cells", "method", "kind", "budget", count, varied, numbers=(count,))
    viable = {
        cell.key: cell.most_trials(study.trials, study.search.sampler)
        for cell in plan.cells
        if not cell.ruled_out
    }
    for cell in plan.cells:
        searched = "; ".join(f"{name}: {domain}" for name, domain in cell.searched.items()) or "nothing"
        if cell.ruled_out:
            searched = f"{cell.ruled_out.status.replace('_', ' ')}: {cell.ruled_out.message}"
        budget = f"{cell.budget:g}" if cell.budget else "its own" if study.is_sweep else "front"
        cells.add_row(cell.label, cell.kind, budget, str(viable.get(cell.key, 0)), searched)
    console.print(cells)

    whose = "all" if study.is_sweep else "a winner's"
    stages = table(f"Stages that trials may share ({whose} are repeated on each seed)", "stage", "cached")
    for stage in plan.stages():
        stages.add_row(str(stage), "yes" if is_cached(stage, task) else "no")
    console.print(stages)

    repeats = len(study.seeds) - 1
    if study.budgets and study.search.confirm == "selected":
        confirmations = len(viable) * repeats
    else:
        confirmations = sum(viable.values()) * repeats
    if study.total_epochs:
        console.print(f"Every model gets {counted(study.total_epochs, 'epoch')} in all.")
    for blind_spot in study.blind_spots:
        console.print(blind_spot, style="yellow")
    dense = counted(len(study.seeds), "dense model") + ", each fine-tuned too" * study.has_control
    trials, in_cells = sum(viable.values()), f"in {counted(len(viable), 'cell')}"
    if study.is_sweep:
        work = f"{counted(trials, 'point')} {in_cells}, each on {counted(len(study.seeds), 'seed')},"
    else:
        work = (
            f"At most {counted(trials, 'search trial')} {in_cells}, {counted(confirmations, 'confirmation')}"
        )
    console.print(f"{work} and {dense}. Nothing was run.")


def _columns(readings: dict[str, str]) -> Table:
    """A line for each of a table's columns. In a wide table, neighbours that are read alike share one."""
    listing, is_wide = table("Columns", "column", "read as"), len(readings) > _MOST_COLUMN_LINES
    for reading, alike in groupby(readings, key=readings.__getitem__):
        names = [*alike]
        is_run = is_wide and len(names) > 2
        for name in [f"{names[0]} to {names[-1]} ({len(names):,} columns)"] if is_run else names:
            listing.add_row(name, reading)
    return listing


def describe(found: StudyEstimate, study: Study, on_a_cluster: bool) -> list[str]:
    stages = f"{_size(found.stage_bytes)} in {'its storage' if study.storage else 'the cache'}"
    temporary = f", and {_size(found.temporary_bytes)} while it runs" if found.temporary_bytes > 1e7 else ""
    cached = f" It leaves out {counted(found.stages_cached, 'cached stage')}." if found.stages_cached else ""
    lines = [
        f"Time  about {_duration(found.seconds)}, with {counted(found.workers, 'trial')} at a time on this "
        f"machine's {found.device}",
        f"Disk  about {_size(found.folder_bytes)} in the study's folder, {stages}{temporary}",
        "The estimate rests on a few steps with the model, timed just now. "
        f"Allow a factor of three, and more on a busy machine.{cached}",
    ]
    if found.training_seconds:
        times = ", ".join(f"{label} {_duration(each)}" for label, each in found.training_seconds.items())
        lines.append(
            f"These methods train the whole model: {times}, each on one worker. While one does, it takes "
            f"{_size(found.training_bytes)} beside its activations. data.train_fraction shortens an epoch."
        )
    if on_a_cluster:
        lines.append("It is for this machine alone. The cluster was not asked what nodes it has.")
    if study.size == "latency":
        lines.append(
            "Timing the layers comes on top, as does cutting again any winner that misses its budget."
        )
    if own := [label for label, entry in study.methods.items() if is_reference(entry.method)]:
        lines.append(
            f"The time that {', '.join(own)} takes to score a model cannot be known, and comes on top."
        )
    return lines


def _duration(seconds: float) -> str:
    unit = next((unit for unit, length in SECONDS_IN.items() if seconds >= 2 * length), "s")
    return f"{_rounded(seconds / SECONDS_IN[unit]):g} {unit}"


def _size(size: float) -> str:
    return decimal(int(_rounded(size))).replace(".0 ", " ")


def _rounded(number: float) -> float:
    return float(f"{number:.2g}")
