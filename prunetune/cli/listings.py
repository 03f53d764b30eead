"""What `list`, `cache` and `--dry-run` print."""

from __future__ import annotations

from datetime import datetime
from typing import TYPE_CHECKING, Literal, get_args, get_origin

from rich.console import Console
from rich.filesize import decimal

from prunetune.cli.terminal import table
from search_spaces.domains import show
from search_spaces.errors import counted
from search_spaces.methods.base import SearchContext
from search_spaces.methods.registry import SETTINGS
from search_spaces.reading.study_file import PRESETS
from search_spaces.sections.data import DATA_SETS
from search_spaces.sections.metrics import METRICS
from search_spaces.sections.model import MODELS, ModelSpec
from trainables.storage.locations import Location
from trainables.storage.stage_files import cached_stages, remove_stage

if TYPE_CHECKING:
    from orchestrator.search.plan import Plan

SETTING_HEADINGS = ("setting", "default", "searched", "meaning")

_EXAMPLE = SearchContext(epochs=10, method_epochs=10, has_budgets=False, extended=True)


def show_catalogue(console: Console) -> None:
    presets = table("Presets", "name", "what it runs")
    for name, path in PRESETS.items():
        presets.add_row(name, path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# "))
    console.print(presets)

    models = table("Models", "name", "arguments")
    for name, spec in MODELS.items():
        arguments = spec(name=name).model_dump(exclude={*ModelSpec.model_fields, "args"})
        models.add_row(name, "; ".join(f"{key}: {show(value)}" for key, value in arguments.items()))
    console.print(models)
    console.print("Also torchvision's by name, timm/NAME, hf/NAME, or `factory: file.py:function`.\n")
    console.print(
        f"Data: {', '.join(DATA_SETS)}; or a `path` to images, a table or arrays; or a `factory`.\n"
    )

    tasks = "; ".join(f"{task} ({', '.join(metrics)})" for task, metrics in METRICS.items())
    console.print(f"Tasks and their metrics: {tasks}; or `task: file.py:Class`, a prunetune.Objective.\n")

    console.print("Methods. The ranges are those of a 10-epoch study with no budgets.\n")
    for name, settings in SETTINGS.items():
        listing = table(f"{name}: {settings.__doc__}", *SETTING_HEADINGS)
        for row in setting_rows(name):
            listing.add_row(*row)
        console.print(listing)


def setting_rows(method: str) -> list[list[str]]:
    settings, rows = SETTINGS[method], []
    ranges = settings.default_ranges(_EXAMPLE)
    for key, field in settings.model_fields.items():
        words = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
        default = show(field.default) + "".join(f", or {word}" for word in words if word != field.default)
        rows.append([key, default, str(ranges.get(key, "")), field.description or ""])
    return rows


def show_plan(console: Console, plan: Plan) -> None:
    from trainables.training.stages import is_cached

    study, task, data = plan.study, plan.task, plan.task.data
    console.print(
        f"{study.name}: {study.model.name} with {task.dense_params:,} parameters, on {study.data} "
        f"({len(data.train):,} training, {len(data.val):,} validation and {len(data.test):,} test samples)"
    )
    console.print(f"{task.objective.metric.legend}\n")
    cells = table("Cells", "method", "kind", "budget", "trials", "searched", numbers=("trials",))
    viable = {
        cell.key: cell.most_trials(study.trials, study.search.sampler)
        for cell in plan.cells
        if not cell.ruled_out
    }
    for cell in plan.cells:
        searched = "; ".join(f"{name}: {domain}" for name, domain in cell.searched.items()) or "nothing"
        if cell.ruled_out:
            searched = f"{cell.ruled_out.status.replace('_', ' ')}: {cell.ruled_out.message}"
        budget = "front" if cell.budget is None else f"{cell.budget:g}"
        cells.add_row(cell.label, cell.kind, budget, str(viable.get(cell.key, 0)), searched)
    console.print(cells)

    stages = table("Stages that trials may share (a winner's are repeated on each seed)", "stage", "cached")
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
    console.print(
        f"At most {counted(sum(viable.values()), 'search trial')} in {counted(len(viable), 'cell')}, "
        f"{counted(confirmations, 'confirmation')} and {dense}. Nothing was run."
    )


def show_cache(console: Console, cache: Location) -> None:
    if stages := cached_stages(cache):
        listing = table("", "stage", "size", "written", numbers=("size",))
        for stage in stages:
            listing.add_row(
                stage.title, decimal(stage.size), f"{datetime.fromtimestamp(stage.modified):%Y-%m-%d %H:%M}"
            )
        console.print(listing)
    total = decimal(sum(stage.size for stage in stages))
    remedy = " `--clear` deletes them." if stages else ""
    console.print(f"{counted(len(stages), 'stage')}, {total}, in {cache}.{remedy}", soft_wrap=True)
    if images := sum(file.size for file in (cache / "images").files().values()):
        where = cache / "images"
        console.print(
            f"Decoded images take {decimal(images)} more. Delete {where} when no study runs.", soft_wrap=True
        )


def clear_cache(console: Console, cache: Location) -> None:
    stages = cached_stages(cache)
    removed = [stage for stage in stages if remove_stage(stage)]
    message = f"Deleted {counted(len(removed), 'stage')}, {decimal(sum(stage.size for stage in removed))}."
    busy = len(stages) - len(removed)
    console.print(message + (f" Left {busy} that a study is computing." if busy else ""))
