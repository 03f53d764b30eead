import pickle
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.cluster.nodes import for_other_nodes, require_writable
from search_spaces.errors import InputError
from search_spaces.reading.credentials import Censor, without_credentials
from search_spaces.reading.study_file import read_study, study_text
from tests.support.helpers import small_study, task_from
from tests.support.paper_data import write_classes
from tests.support.servers import SECRET, free_port, s3_uri
from trainables.storage.locations import Location
from trainables.worker.node_check import NodeRequirements, versions


@pytest.mark.parametrize("remote", [False, True])
def test_a_folder_and_a_bucket_behave_alike(remote, s3, tmp_path):
    home = Location(s3 if remote else tmp_path) / "alike"
    (file := home / "a b" / "c.gz").write(b"first")
    file.write(b"second")
    file.copy_to(home / "copy")
    assert (home / "copy").read() == b"second" and SECRET not in repr(file)
    assert {name: found.size for name, found in home.files().items()} == {"a b/c.gz": 6, "copy": 6}
    for _ in range(2):
        file.remove()
        home.clear()
    assert home.files() == {}
    with pytest.raises(FileNotFoundError):
        file.read()


def test_storage_that_cannot_be_written_is_refused_without_its_credentials(s3, tmp_path):
    (tmp_path / "file").touch()
    for storage in (
        s3.replace("@bucket", "@absent"),
        s3_uri(f"127.0.0.1:{free_port()}"),
        str(tmp_path / "file/below"),
    ):
        with pytest.raises(InputError, match="storage: cannot write") as refusal:
            require_writable(Location(storage), is_the_cache=False)
        assert SECRET not in str(refusal.value)


@pytest.mark.slow
def test_decoded_images_reach_a_node_that_lacks_them_once(s3, tmp_path, monkeypatch):
    write_classes(tmp_path / "photos", 10, side=8)
    monkeypatch.setenv("PRUNETUNE_CACHE", str(tmp_path / "driver"))
    task = task_from(data={"path": tmp_path / "photos"}, storage=s3)
    pixels, sent = (
        task.data.train.inputs[np.arange(3)],
        pickle.dumps(for_other_nodes(read_study(small_study(storage=s3)), task)),
    )
    shutil.rmtree(tmp_path / "driver")
    monkeypatch.setenv("PRUNETUNE_CACHE", str(tmp_path / "node"))
    received = pickle.loads(sent).data
    assert (received.train.inputs[np.arange(3)] == pixels).all()
    (Location(s3) / "images").clear()
    assert received.val.inputs[np.arange(1)].shape == (1, 3, 8, 8)


def test_a_node_with_another_version_is_named():
    assert NodeRequirements(versions(), (), (), ()).unmet() is None
    assert "and the driver 1.0" in NodeRequirements(versions() | {"torch": "1.0"}, (), (), ()).unmet()


@pytest.mark.parametrize(
    ("uri", "bare"),
    [
        ("s3://KEY:12/a@b@bucket/a?region=x", "s3://bucket/a?region=x"),
        ("s3://bucket/a?session_token=abc&region=x", "s3://bucket/a?region=x"),
        ("http://me:p@ss@host:5000/x", "http://host:5000/x"),
        ("https://token@host", "https://host"),
        ("postgresql://me@host/db?password=abc", "postgresql://me@host/db"),
        ("http://host:5000/users/@me", "http://host:5000/users/@me"),
    ],
)
def test_only_the_credentials_leave_a_uri(uri, bare):
    assert without_credentials(uri) == bare


@given(st.text("abcXYZ019+=%:@._-", min_size=8).map(lambda text: f"Q{text}"))
def test_a_password_is_neither_stored_nor_logged(password):
    uris = {"storage": f"s3://me:{password}@bucket", "tracking": {"uri": f"http://me:{password}@host"}}
    study = read_study(small_study(**uris))
    assert password in study.storage and password not in study_text(study)
    assert password not in Censor([study.storage])(f"denied for {password} at {study.storage}")
