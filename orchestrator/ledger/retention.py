"""Which models a study keeps: winners are brought home from `storage`, and losers are deleted."""

import json
import logging
import zlib
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.rows import CellKey, Row, selected_trials
from search_spaces.study import Study
from trainables.storage.buckets import StorageError, briefly
from trainables.storage.locations import Location
from trainables.storage.trial_files import TrialFiles

logger = logging.getLogger(__name__)


class ModelRetention:
    """Keeps or deletes each finished row's model. A loser's goes at once: no extension can make it win."""

    def __init__(self, study: Study, ledger: Ledger, folder: StudyFolder) -> None:
        self._study, self._rows, self._folder = study, ledger.rows, folder
        self.home = folder.location
        if study.storage:
            self.home = Location(study.storage) / "studies" / ledger.facts.id
        self._held: dict[CellKey, list[Row]] = defaultdict(list)  # Each cell's selected rows.
        selected = selected_trials(self._rows)
        for row in self._rows:
            if row.trial in selected:
                self._held[row.cell].append(row)
        self._thread = ThreadPoolExecutor(1, "retention")

    def files(self, row: Row) -> TrialFiles:
        """The files that the row's worker writes, in `storage` or in the study's folder."""
        if not self._study.storage:
            return self._folder.files(row.trial)
        # Two copies of one folder share this part of the storage, and may give a number to different trials.
        spec = zlib.crc32(json.dumps(row.spec.as_stored(), sort_keys=True).encode())
        return TrialFiles(self.home, f"{row.trial}-{spec:08x}")

    def notice(self, row: Row) -> None:
        """Settle a finished row on a thread, since storage may be slow. `sweep` makes up for any fault."""
        self._thread.submit(self._settle, row)

    def sweep(self) -> None:
        """Bring every wanted file home and delete the others, whatever an earlier driver has left."""
        self.close()
        self._thread = ThreadPoolExecutor(1, "retention")  # More rows may follow.
        selected = selected_trials(self._rows)
        there = {f"{self.home}/{path}" for path in self.home.files()}
        for row in self._rows:
            files = self.files(row)
            written = files.model, files.sample_scores, files.diagnostics, files.checkpoint
            if row.finished and not there.isdisjoint(map(str, written)):
                self._bring_home(row, self._is_wanted(row, selected))
            if row.finished and not self._is_wanted(row, selected):
                self._discard(row)
        for partial in (self._folder.path / "models").glob(".*.partial"):
            partial.unlink(missing_ok=True)
        if self._study.storage is None and all(row.finished for row in self._rows):
            (self.home / "checkpoints").clear()

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    def _settle(self, row: Row) -> None:
        try:
            rivals = [*self._held[row.cell], row]
            selected = selected_trials(rivals)
            self._held[row.cell] = [each for each in rivals if each.trial in selected]
            with briefly():  # Ctrl-C waits for this thread.
                self._bring_home(row, self._is_wanted(row, selected))
            for each in rivals:
                if not self._is_wanted(each, selected):
                    self._discard(each)
        except StorageError as error:
            logger.warning("%s Tried again when the study ends.", error)

    def _is_wanted(self, row: Row, selected: set[int]) -> bool:
        everything = self._study.keep_models == "all"
        return row.complete and (everything or row.is_unpruned or row.trial in selected)

    def _bring_home(self, row: Row, with_model: bool) -> None:
        remote, own = self.files(row), self._folder.files(row.trial)
        remote.checkpoint.remove()
        if remote != own:
            for source, target, is_wanted in (
                (remote.model, own.model, with_model),
                (remote.sample_scores, own.sample_scores, with_model or self._study.is_sweep),
                (remote.diagnostics, own.diagnostics, True),
            ):
                with suppress(FileNotFoundError):
                    if is_wanted:
                        source.copy_to(target)
                source.remove()

    def _discard(self, row: Row) -> None:
        files = self._folder.files(row.trial)
        files.model.remove()
        if not self._study.is_sweep:  # A sweep compares all of its points, sample by sample.
            files.sample_scores.remove()
