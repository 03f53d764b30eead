"""One method on a model in memory, without Ray."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from search_spaces.errors import InputError
from search_spaces.methods.published import SIZE_SETTINGS
from search_spaces.reading.frames import AS_A_TABLE, is_frame, saved
from search_spaces.reading.letter_case import spelt_as
from search_spaces.sections.base import as_plain
from search_spaces.sections.conditions import PruneArguments
from search_spaces.sections.data import DATA_SETS
from search_spaces.sections.metrics import LANGUAGE

if TYPE_CHECKING:
    from torch import nn

    from trainables.objectives.user_objective import Objective

_LONGEST_NAME = 255  # The most bytes that a file's name may have.


def prune(
    model: nn.Module,
    method: str | type,
    keep: float | None = None,
    data: Any = None,
    *,
    task: str | type[Objective] | Objective = "classification",
    size: str = "params",
    latency: Mapping[str, Any] | str | None = None,
    finetune: int | Mapping[str, Any] = 0,
    train: Mapping[str, Any] | None = None,
    method_epochs: int | None = None,
    calibration: int | None = None,
    ignore: Sequence[str] = (),
    round_to: int = 1,
    uniform: bool | None = None,
    device: Any = None,
    check_labels: bool = True,
    seed: int = 0,
    quiet: bool = False,
    **settings: Any,
) -> nn.Module:
    """Prune a copy of a trained model with one method, in this process and without a study.

    - `method`: a method's name, such as `"obs"`, or your own `UnitMethod` or `MaskMethod` class.
    - `keep`: the share of the model's size that may stay, above 0 and at most 1.
    - `data`: training data as the model takes it: a Dataset, a DataLoader, an iterable of batches,
      `(inputs, labels)`, or inputs alone, which the model then labels. Several inputs are a tuple or a dict.
      It may also be what a study file's `data` is, as in `{"path": frame, "target": "label"}`.
      For a language model it is a text file, texts, or a tensor with a row of tokens for each window.
    - `task`: `"classification"`, `"regression"`, `"language"` or an `Objective`.
    - `finetune`: the epochs of fine-tuning, or a dict with the keys of a study file's `finetune`.
    - `ignore`, `round_to`, `uniform`, `check_labels`: as in a study file's `model`.
    - `device`: where to work, if not where the model is. A language model goes there a block at a time.
    - `seed`: for every random choice.
    - `quiet`: show no progress. Without it, progress shows if standard error is a terminal.
    - The other named arguments are the study file's keys of those names.
    - `settings`: the method's own, such as `rho=0.1`. Wherever the method has them, `refit=True` is the
      default, and with it `scope="optimal"`. `refit=False` gives the method as it was published.

    Returns the pruned copy, of which `summarize` tells what was done; `model` stays as it is. Raises
    `InputError` if the method cannot work on this model, or cannot reach `keep`.
    """
    keep, settings = as_plain(keep), as_plain(settings)
    if data is None:
        raise InputError(
            "data: pass training data, or at least a batch of inputs, so that the model can be run."
        )
    if keep is None and not settings.keys() & SIZE_SETTINGS:
        raise InputError("keep: say what share of the model may stay, as in keep=0.5.")
    if keep is not None and not (isinstance(keep, int | float) and 0 < keep <= 1):
        raise InputError(f"keep: expected a share above 0 and at most 1, got {keep!r}.")
    is_language = spelt_as(task, [LANGUAGE]) == LANGUAGE
    if is_language and isinstance(data, str) and _is_prose(data):
        data = [data]
    if isinstance(data, str | os.PathLike):
        data = {"name": data} if spelt_as(data, DATA_SETS) in DATA_SETS else {"path": os.fspath(data)}
    named = isinstance(data, Mapping) and not (_holds_arrays(data) or (is_language and _holds_text(data)))
    copies = TemporaryDirectory() if named and any(map(is_frame, data.values())) else None
    if copies:  # Nothing is resumed here, so a DataFrame's copy goes with this call and not to the cache.
        data = {key: saved(each, Path(copies.name)) if is_frame(each) else each for key, each in data.items()}
    arguments = PruneArguments.read(
        task if isinstance(task, str) else None,
        data if named else None,
        seed,
        check_labels,
        train={**(train or {}), "epochs": 0},
        method_epochs=method_epochs,
        finetune=finetune,
        calibration=calibration,
        size=size,
        latency=dict(latency) if isinstance(latency, Mapping) else latency,
        ignore=[ignore] if isinstance(ignore, str) else list(ignore),
        round_to=round_to,
        uniform=uniform,
    )
    if arguments.conditions.latency and arguments.conditions.size != "latency":
        raise InputError('latency: here it only says how a latency budget is timed. Add size="latency".')
    if arguments.conditions.finetune.rates:
        raise InputError("finetune.lr: give one value. To search several, use prunetune.run.")
    if (train or {}).get("epochs"):
        warnings.warn("train.epochs plays no part here. Set finetune, or method_epochs.", stacklevel=2)
    from trainables.in_memory.pruning import prune_in_memory
    from trainables.in_memory.summary import summarize

    shows = not quiet and sys.stderr is not None and sys.stderr.isatty()
    with copies or nullcontext(), _progress_bar() if shows else nullcontext():
        try:
            small = prune_in_memory(model, method, settings, float(keep or 1), arguments, data, task, device)
        except InputError as error:
            is_about_data = str(error).startswith(("data:", "model: it cannot take"))
            if (
                is_about_data
                and not is_language
                and is_frame(data[0] if isinstance(data, tuple) and data else data)
            ):
                raise InputError(f"{error} {AS_A_TABLE}") from None
            raise
    for note in (summary := summarize(small)).notes:
        warnings.warn(note, stacklevel=2)
    if shows:
        print(summary.headline, file=sys.stderr)
    return small


@contextmanager
def _progress_bar() -> Iterator[None]:
    """Show the loop that is under way in one line of the terminal, which is cleared afterwards."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn

    from trainables.runtime.progress import watched_by

    columns = (
        SpinnerColumn(),
        "prune: {task.description}",
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        line = bar.add_task("reading the model and the data", total=None)

        def show(what: str, done: int, total: int) -> None:
            bar.update(line, description=what, completed=done, total=total)

        with watched_by(show):
            yield


def _holds_text(data: Mapping[str, Any]) -> bool:
    """Whether a dict is a batch of tokens or texts, and not the keys of a study file's `data`."""
    return "input_ids" in data or [*data] == ["text"]


def _is_prose(text: str) -> bool:
    """Whether a string is a text itself, since no path would be so long or have several lines."""
    return (
        "\n" in text
        or max(len(part.encode(errors="replace")) for part in (*Path(text).parts, "")) > _LONGEST_NAME
    )


def _holds_arrays(data: Mapping[str, Any]) -> bool:
    """Whether a dict holds the model's keyword arguments, and not the keys of a study file's `data`."""
    says_where = any(isinstance(data.get(key), str | os.PathLike) for key in ("name", "path", "factory"))
    return not (says_where or is_frame(data.get("path"))) and any(
        hasattr(value, "shape") for value in data.values()
    )
