"""A study as it stands at one moment."""

from contextlib import closing
from dataclasses import dataclass

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.rows import Row
from search_spaces.migrations import data_keys_as_recorded
from search_spaces.records.facts import StudyFacts
from search_spaces.study import Study


@dataclass(frozen=True)
class Snapshot:
    """All that the report, the terminal and `Results` are made from. It holds no database open."""

    folder: StudyFolder
    study: Study
    rows: list[Row]
    facts: StudyFacts

    def reading_as_recorded(self, study: Study) -> Study:
        """`study`, with the keys that read its data as this folder's was. Those that it sets stay."""
        data = study.data
        keys = {
            key: value for key, value in data_keys_as_recorded(self.facts).items() if not getattr(data, key)
        }
        return study.model_copy(update={"data": data.model_copy(update=keys)}) if keys else study

    @classmethod
    def read(cls, folder: StudyFolder) -> "Snapshot":
        from orchestrator.ledger.ledger import Ledger  # Optuna is slow to import.

        study = folder.read_study()
        if not folder.ledger_file.is_file():
            return cls(folder, study, [], StudyFacts())
        with closing(Ledger(folder.ledger_file)) as ledger:
            if not ledger.rows:
                folder.require_no_results("holds no trial")
            return cls(folder, study, ledger.rows, ledger.facts)
