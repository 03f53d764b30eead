"""File systems without flock."""

import errno
import fcntl
import os

import pytest
from filelock import Timeout

from orchestrator.ledger.folder import StudyFolder
from search_spaces.errors import InputError
from tests.support.helpers import make_task
from trainables.storage.locations import Location
from trainables.storage.stage_files import writing
from trainables.training.dense import DenseRun
from trainables.training.stages import fetch

DEAD_NODES_MARKER = "4242\nanother-node\n"


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def no_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)


def test_with_flock_a_second_writer_of_a_stage_waits(tmp_path):
    folder = Location(tmp_path) / "stage"
    with writing(folder), pytest.raises(Timeout), writing(folder, timeout=0):
        pass


def test_a_stage_is_computed_though_a_dead_node_has_left_its_lock(no_flock, tmp_path):
    task = make_task(tmp_path, train={"epochs": 1})
    folder = fetch(DenseRun(0), task).folder
    folder.clear()
    folder.local.with_suffix(".lock").write_text(DEAD_NODES_MARKER)
    with writing(folder, timeout=0):  # An error, where the next line would wait for ever.
        assert len(fetch(DenseRun(0), task).history()) == 1


def test_a_study_still_has_one_driver_and_a_dead_nodes_marker_is_named(no_flock, tmp_path):
    (folder := StudyFolder(tmp_path)).study_file.touch()
    with folder.locked():
        assert folder.is_running and folder.holds_study
    assert not folder.is_running
    (tmp_path / ".running").write_text(DEAD_NODES_MARKER)
    with pytest.raises(InputError, match=r"If its node has died, delete .*\.running"), folder.locked():
        pass
