"""Completing a study's MLflow runs from its ledger, with no trial run."""

from collections.abc import Callable
from contextlib import closing

from orchestrator.chatter import chatter_to
from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.ledger.table import trials_table, write_table
from orchestrator.tracking.publication import Publication
from orchestrator.tracking.tracker import Tracker
from search_spaces.errors import WorkError
from search_spaces.study import Study


def sync_runs(
    study: Study, folder: StudyFolder, publication: Publication, warn: Callable[[str], None]
) -> None:
    """The caller holds the folder's lock."""
    with chatter_to(folder.log_file, study.censor), closing(Ledger(folder.ledger_file)) as ledger:
        problem = Tracker(study, ledger, folder, warn).close(publication)
        write_table(trials_table(ledger.rows), folder.table_file)
    if problem:
        raise WorkError(f"MLflow still lacks some runs or files ({problem}). Mend this, and sync again.")
