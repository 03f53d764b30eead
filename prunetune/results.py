"""A study's results, read from its folder. Heavy libraries are imported only when they are needed."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orchestrator.ledger.rows import Row, selected_trials
from orchestrator.ledger.snapshot import Snapshot
from prunetune.export.folder import check_folder, export_folder, names_a_folder
from prunetune.export.shipping import Export, check_target, export_row
from prunetune.export.summary import what_it_takes
from prunetune.views import load_analysis, study_data, write_views
from search_spaces.errors import InputError
from search_spaces.sections.base import as_plain
from search_spaces.study import Study

if TYPE_CHECKING:
    import pandas as pd
    from torch import nn

    from analysis import StudyData


class Results:
    """A study's results: its tables, its report and its models.

    `prunetune.run`, `resume`, `sync` and `load` return one. It shows the study as it stood at that moment,
    which may be running, interrupted or finished; load it again to see later trials. `path` is the study's
    folder, and `study` its file with every default filled in.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._folder, self._rows, self._facts = snapshot.folder, snapshot.rows, snapshot.facts
        self.path: Path = snapshot.folder.path
        self.study: Study = snapshot.study

    @property
    def finished(self) -> bool:
        """Whether every trial has ended, and the winners have been timed."""
        return self._facts.finished

    @property
    def normalization(self) -> dict[str, Any]:
        """The `mean` and `std` with which the study's models take their inputs: `(x - mean) / std`.

        Each is a number, or a nested list that broadcasts over one input.
        If the key `reversed_channels` is there, as for MobileViT, turn RGB into BGR after that.
        """
        return self._facts.normalization

    @property
    def classes(self) -> list[str]:
        """What each of a classifier's outputs stands for. One logit stands for the second class."""
        return self._facts.classes

    @property
    def targets(self) -> list[str]:
        """What each of a regression model's outputs stands for."""
        return self._facts.targets

    @property
    def notes(self) -> list[str]:
        """What was changed to fit the model and the data together, and which layers stayed whole."""
        return self._facts.notes

    @cached_property
    def trials(self) -> pd.DataFrame:
        """One row for each finished trial, as in trials.csv."""
        from orchestrator.ledger.table import trials_table

        return trials_table(self._rows)

    @property
    def leaderboard(self) -> pd.DataFrame:
        """A row for the dense model, one for each winner, and last one for the control.

        Scores and sizes are means over the seeds. In a study with budgets, each winner is also compared
        with the best baseline of its kind.
        """
        return self._data.leaderboard

    @property
    def recommendations(self) -> pd.DataFrame:
        """For each budget and kind, the leaderboard's row that did best on validation data.

        The column `sureness` says in words how far the test data backs that choice. A model that does no
        better than a constant answer is left out.
        """
        return self._data.recommendations

    @property
    def sensitivity(self) -> pd.DataFrame:
        """For a sweep, a row for each point of each grid, as in sensitivity.csv. Otherwise it has no rows."""
        return load_analysis().SweepReport(self._data, in_full=False).table

    def load_model(self, trial_id: int) -> nn.Module:
        """A trial's model, trainable and in eval mode. It takes `(x - mean) / std`: see `normalization`.

        Raises `InputError` if the model was not kept. By default a study keeps the dense model, the control
        and the winners.
        """
        from trainables.checkpoint.own_code.from_study import load_with_a_record

        row = self._kept(trial_id)
        return load_with_a_record(self._folder.model_file(row.trial), self.path, row.spec.kind == "mask")

    def export(
        self,
        out: str | Path,
        trial: int | None = None,
        *,
        method: str | None = None,
        max_keep: float | None = None,
        max_size: float | None = None,
        min_accuracy: float | None = None,
        min_score: float | None = None,
        max_score: float | None = None,
        raw: bool | None = None,
        int8: bool = False,
        force: bool = False,
        say: Callable[[str], None] | None = None,
    ) -> Export:
        """Write the recommended model; or `trial`, or the best model within the limits.

        - `out`: a .pt2 or .onnx file, which runs alone, or a .safetensors file for `load_pruned`. With a
          slash at its end, it is a folder for transformers' `from_pretrained`.
        - `raw`: by default a .pt2 or .onnx file takes inputs as your data holds them, and normalises them
          itself. With False it takes `(x - mean) / std`, as the model of a .safetensors file always does.
        - `int8`: quantise an ONNX file, for which the study's data is read again. `description["int8"]` then
          has its score, size and speed beside the float file's. That may take minutes.
        - `force`: replace a file that prunetune did not write.
        - `say`: it is told of each step. Without it, one line on standard error says what the file takes.
        """
        path, as_a_folder = Path(out).expanduser(), names_a_folder(out)
        (check_folder if as_a_folder else check_target)(path, raw, int8, force)
        analysis = load_analysis()
        limits = analysis.ExportLimits(
            method, *as_plain([max_keep, max_size, min_accuracy, min_score, max_score])
        )
        if trial is None:
            trial = analysis.choose(self._data, limits, lambda each: self._folder.model_file(each).is_file())
        elif limits != analysis.ExportLimits():
            raise InputError("--trial names one model. Drop it, or drop the other limits.")
        if as_a_folder:
            written = export_folder(self._kept(trial), self._snapshot, path.resolve())
        else:
            written = export_row(self._kept(trial), self._snapshot, path, raw, int8, say or (lambda _: None))
        if say is None:
            print(f"Wrote {path}.", *what_it_takes(written.description), file=sys.stderr)
        return written

    def sample_scores(self, trial_id: int) -> list[float]:
        """A kept model's result for each test sample, such as 1 for a right answer. Their mean is its score.

        Empty where none were stored.
        """
        return self._folder.files(self._kept(trial_id).trial).read_sample_scores()

    def diagnostics(self, trial_id: int) -> dict[str, Any]:
        """What the trial's method has recorded about its own work, as plain data. It may be empty."""
        return self._folder.files(self._complete(trial_id).trial).read_diagnostics()

    def draw_diagnostics(self, trial_id: int) -> dict[str, str]:
        """The trial's `diagnostics` as pictures: SVG text, by each picture's name."""
        analysis, label = load_analysis(), self._complete(trial_id).spec.label
        colour = analysis.Palette(self.study.methods).colours.get(label, "black")
        return analysis.draw_diagnostics(self.diagnostics(trial_id), colour)

    def _complete(self, trial_id: int) -> Row:
        row = next((row for row in self._rows if str(row.trial) == str(as_plain(trial_id))), None)
        if row is None:
            raise InputError(f"{self.path} has no trial {trial_id!r}. Take one from the `trial` column.")
        if not row.complete:
            raise InputError(
                f"trial {trial_id} is {row.outcome.status}, so it has no model. Take a complete one."
            )
        return row

    def _kept(self, trial_id: int) -> Row:
        row = self._complete(trial_id)
        if not self._folder.model_file(row.trial).is_file():
            if (
                self.study.keep_models == "selected"
                and not row.is_unpruned
                and row.trial not in selected_trials(self._rows)
            ):
                raise InputError(
                    f"trial {trial_id} did not win, so its model was not kept. Take a `selected` trial, or "
                    "run a study with `keep_models: all`."
                )
            if self.study.storage and not self.finished:
                raise InputError(
                    f"trial {trial_id}'s model is still in storage. Resume the study, which fetches it."
                )
        return row

    def write_report(self) -> Path:
        """Write the report, figures, leaderboard and trials.csv again, and return the report's path."""
        write_views(self._data, self._folder)
        return self._folder.report_file

    @cached_property
    def _data(self) -> StudyData:
        return study_data(self._snapshot)

    def __repr__(self) -> str:
        return f"<Results of {self.study.name!r} in {self.path}: {len(self.trials)} trials>"
