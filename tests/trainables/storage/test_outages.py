"""Buckets that are slow or out of service, through pyarrow's real clients."""

import itertools
import random
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest
import torch

from tests.support.helpers import task_from
from tests.support.paper_data import write_classes
from tests.support.servers import free_port, wait_until
from tests.support.unreliable_s3 import UnreliableS3
from trainables.data.sources.images.stored_images import StoredImages
from trainables.data.streamed import Streamed
from trainables.storage import buckets, locations
from trainables.storage.buckets import StorageError
from trainables.storage.locations import Location
from trainables.training import resuming
from trainables.training.resuming import Checkpoint, Checkpointer


@pytest.fixture
def bucket(s3):
    with UnreliableS3(s3) as proxy:
        yield proxy


@pytest.fixture
def clock(monkeypatch):
    """The pauses between tries take no real time."""
    clock = SimpleNamespace(pauses=[], after_pause=lambda: None)
    clock.monotonic = lambda: sum(clock.pauses)
    clock.sleep = lambda seconds: (clock.pauses.append(seconds), clock.after_pause())
    monkeypatch.setattr(buckets, "time", clock)
    monkeypatch.setattr(buckets, "_S3_ATTEMPTS", 1)
    return clock


OPERATIONS = {
    "read": lambda home, _: (home / "old").read() == b"old",
    "write": lambda home, _: (home / "new").write(b"new") or (home / "new").read() == b"new",
    "files": lambda home, _: "old" in home.files(),
    "remove": lambda home, _: (home / "old").remove() or "old" not in home.files(),
    "clear": lambda home, _: home.clear() or home.files() == {},
    "download": lambda home, disk: (home / "old").copy_to(disk / "got") or (disk / "got").read() == b"old",
    "upload": lambda home, disk: (disk / "own").copy_to(home / "put") or (home / "put").read() == b"own",
}


@pytest.mark.parametrize("fault", ["slow down", "hang up"])
@pytest.mark.parametrize("operation", OPERATIONS)
def test_every_operation_rides_out_two_minutes_with_growing_pauses(operation, fault, bucket, clock, tmp_path):
    home = Location(bucket.uri) / fault / operation
    (home / "old").write(b"old")
    (tmp_path / "own").write_bytes(b"own")
    bucket.fault, numbers = fault, random.getstate()
    clock.after_pause = lambda: setattr(bucket, "fault", fault if clock.monotonic() < 120 else None)
    assert OPERATIONS[operation](home, Location(tmp_path))
    assert 120 <= sum(clock.pauses) <= 130 and clock.pauses[0] < 1 < 5 <= clock.pauses[-1]
    assert random.getstate() == numbers


def test_a_download_that_breaks_in_the_middle_is_tried_again(bucket, clock, tmp_path, monkeypatch):
    (file := Location(bucket.uri) / "long").write(content := bytes(range(200)))
    next_chunk, chunks = Location._next_chunk, itertools.count()

    def breaking(self, source):
        bucket.fault = "slow down" if next(chunks) == 2 else None
        return next_chunk(self, source)

    monkeypatch.setattr(locations, "_CHUNK", 64)
    monkeypatch.setattr(Location, "_next_chunk", breaking)
    clock.after_pause = lambda: setattr(bucket, "fault", None)
    file.copy_to(Location(tmp_path / "copy"))
    assert len(clock.pauses) == 1 and [path.read_bytes() for path in tmp_path.iterdir()] == [content]


def test_a_longer_outage_is_an_error_with_the_servers_reason(bucket, clock):
    bucket.fault = "slow down"
    with pytest.raises(StorageError, match=r"cannot write s3://bucket/.*SLOW_DOWN"):
        (Location(bucket.uri) / "file").write(b"")
    assert 150 <= sum(clock.pauses) <= 160


def test_a_refusal_is_not_tried_again(bucket, clock):
    with pytest.raises(StorageError, match="NO_SUCH_BUCKET"):
        (Location(bucket.uri.replace("@bucket", "@absent")) / "file").write(b"")
    with pytest.raises(FileNotFoundError):
        (Location(bucket.uri) / "absent").read()
    assert clock.pauses == []


def test_an_answer_that_takes_six_seconds_is_waited_for(bucket, clock):
    (file := Location(bucket.uri) / "slow" / "file").write(b"late")
    bucket.fault = 6.5
    assert [*Location(file.root, file.parts[:-1]).files()] == ["file"] and clock.pauses == []


def test_a_checkpoint_that_fails_is_only_logged(bucket, clock, caplog, monkeypatch):
    monkeypatch.setattr(resuming, "_LEAST_SECONDS", 0)
    bucket.fault, checkpointer = "slow down", Checkpointer(Location(bucket.uri) / "checkpoint")
    checkpointer.save_if_due(lambda: Checkpoint({}, {"model": {"weight": torch.ones(1)}}))
    checkpointer.discard()
    assert caplog.text.count("The work goes on") == 2 and sum(clock.pauses) < 10


def test_google_storage_that_does_not_answer_is_given_up(monkeypatch):
    monkeypatch.setattr(buckets, "_PATIENCE", 0)
    monkeypatch.setattr(buckets, "_GCS_RETRY_SECONDS", 1)
    file = Location(f"gs://anonymous@bucket/a?endpoint_override=127.0.0.1:{free_port()}&scheme=http") / "file"
    raised = []

    def write():
        try:
            file.write(b"")
        except StorageError as error:
            raised.append(error)

    threading.Thread(target=write, daemon=True).start()  # Without a limit, it would hold up the test run.
    assert isinstance(wait_until(lambda: raised, seconds=60)[0], buckets.Outage)


class EmptyGoogleBucket(BaseHTTPRequestHandler):
    def do_GET(self):
        is_listing = self.path.partition("?")[0].endswith("/o")
        self.send_response(200 if is_listing else 404)
        self.end_headers()
        self.wfile.write(b"{}")


def test_a_folder_that_google_storage_lacks_is_empty_and_no_outage(clock):
    with HTTPServer(("127.0.0.1", 0), EmptyGoogleBucket) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        home = Location(
            f"gs://anonymous@bucket/a?endpoint_override=127.0.0.1:{server.server_port}&scheme=http"
        )
        home.clear()
        assert home.files() == {} and clock.pauses == []
        server.shutdown()


def test_images_beyond_the_largest_s3_object_are_streamed_even_if_they_are_decoded(tmp_path, monkeypatch):
    write_classes(tmp_path / "photos", 10, side=8)
    monkeypatch.setattr(buckets, "LARGEST_S3_OBJECT", 1000)
    on_disk, on_s3 = (
        task_from(data={"path": tmp_path / "photos"}, storage=storage)
        for storage in (str(tmp_path / "shared"), "s3://bucket/never-contacted")
    )
    assert isinstance(on_disk.data.train.inputs, StoredImages) and isinstance(
        on_s3.data.train.inputs, Streamed
    )
    assert on_disk.fingerprint == on_s3.fingerprint
    torch.testing.assert_close(on_disk.data.example(), on_s3.data.example(), rtol=0, atol=0)
