"""What `list` and `cache` print."""

from datetime import datetime
from typing import Literal, get_args, get_origin

from rich.console import Console
from rich.filesize import decimal

from prunetune.cli.terminal import table
from search_spaces.domains import show
from search_spaces.errors import counted
from search_spaces.methods.base import SearchContext
from search_spaces.methods.registry import SETTINGS
from search_spaces.reading.frames import FRAMES, is_saved_frame
from search_spaces.reading.study_file import PRESETS
from search_spaces.sections.data import DATA_SETS
from search_spaces.sections.metrics import METRICS
from search_spaces.sections.model import MODELS, ModelSpec
from trainables.storage.image_files import CachedImages, cached_images, remove_images
from trainables.storage.locations import Location
from trainables.storage.stage_files import CachedStage, cached_stages, remove_stage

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


def show_cache(console: Console, cache: Location) -> None:
    stages, images, frames = cached_stages(cache), cached_images(cache), _frame_bytes(cache)
    for heading, entries in (("stage", stages), ("decoded images", images)):
        if entries:
            listing = table("", heading, "size", "written", numbers=("size",))
            for entry in entries:
                written = f"{datetime.fromtimestamp(entry.modified):%Y-%m-%d %H:%M}"
                listing.add_row(entry.title, decimal(entry.size), written)
            console.print(listing)
    remedy = " `--clear` deletes them." if stages or images or frames else ""
    console.print(f"{_amounts(stages, images, frames)}, in {cache}.{remedy}", soft_wrap=True)


def clear_cache(console: Console, cache: Location) -> None:
    stages, images = cached_stages(cache), cached_images(cache)
    gone_stages, gone_images = [*filter(remove_stage, stages)], [*filter(remove_images, images)]
    words = [f"Deleted {_amounts(gone_stages, gone_images, frames := _frame_bytes(cache))}."]
    for name in frames:
        (cache / FRAMES / name).remove()
    if busy := len(stages) - len(gone_stages):
        words.append(f"Left {counted(busy, 'stage')} that a study is computing.")
    if busy := len(images) - len(gone_images):
        words.append(f"Left the decoded images of {counted(busy, 'folder')} that a study is using.")
    console.print(" ".join(words))


def _frame_bytes(cache: Location) -> dict[str, int]:
    """The size of each copy of a DataFrame that a study was given."""
    return {name: file.size for name, file in (cache / FRAMES).files().items() if is_saved_frame(name)}


def _amounts(stages: list[CachedStage], images: list[CachedImages], frames: dict[str, int]) -> str:
    words = f"{counted(len(stages), 'stage')}, {decimal(sum(stage.size for stage in stages))}"
    words += f", and {decimal(sum(each.size for each in images))} of decoded images" * bool(images)
    return words + f", and {decimal(sum(frames.values()))} of DataFrames" * bool(frames)
