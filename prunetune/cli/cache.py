"""What `cache` prints and does."""

from datetime import datetime

from rich.console import Console
from rich.filesize import decimal

from prunetune.cli.terminal import table
from search_spaces.errors import counted
from trainables.storage.locations import Location
from trainables.storage.stage_files import cached_stages, remove_stage


def show(console: Console, cache: Location) -> None:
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


def clear(console: Console, cache: Location) -> None:
    stages = cached_stages(cache)
    removed = [stage for stage in stages if remove_stage(stage)]
    message = f"Deleted {counted(len(removed), 'stage')}, {decimal(sum(stage.size for stage in removed))}."
    busy = len(stages) - len(removed)
    console.print(message + (f" Left {busy} that a study is computing." if busy else ""))
