import pytest

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.ledger import Ledger
from orchestrator.provenance import record_start, rows_with_damaged_files
from orchestrator.search.plan import make_plan
from search_spaces.errors import InputError
from tests.support.stored_study import stored_study

NET = """
import pathlib
from torch import nn

def build():
    activation = getattr(nn, pathlib.Path(__file__).with_name("activation.txt").read_text())()
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 16), activation, nn.Linear(16, 10))
"""


def test_a_study_does_not_go_on_with_a_factory_that_now_builds_another_network(tmp_path):
    (tmp_path / "net.py").write_text(NET)
    (setting := tmp_path / "activation.txt").write_text("ReLU")
    results = stored_study(tmp_path / "study", model={"factory": f"{tmp_path}/net.py:build"})
    ledger = Ledger((folder := StudyFolder(results.path)).ledger_file)
    record_start(make_plan(results.study), ledger, folder)
    setting.write_text("Tanh")
    with pytest.raises(InputError, match="computes something else"):
        record_start(make_plan(results.study), ledger, folder)


def test_a_whole_model_stays_while_its_damaged_scores_are_made_again(tmp_path):
    folder = StudyFolder(stored_study(tmp_path / "study").path)
    rows = Ledger(folder.ledger_file).rows
    assert rows_with_damaged_files(rows, folder) == []
    folder.files(0).sample_scores.write(b"[1,0")
    assert rows_with_damaged_files(rows, folder) == rows and folder.model_file(0).is_file()
