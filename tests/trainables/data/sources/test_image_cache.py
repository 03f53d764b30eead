"""Decoded images in the cache, in a study's storage and on other nodes."""

import io
import os
import pickle

import numpy as np
import pytest
from rich.console import Console

from prunetune.cli.listings import clear_cache, show_cache
from search_spaces.sections.data import DataSpec
from tests.support.paper_data import picture, save, write_classes
from trainables.data.sources.loading import load_data
from trainables.storage.buckets import StorageError
from trainables.storage.locations import Location


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    write_classes(tmp_path / "photos", 10)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PRUNETUNE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def load(**keys):
    return load_data(DataSpec(path="photos", **keys))


def pixels_of(images):
    return images[np.arange(len(images))]


def damage(file):
    """Change the last bytes, and keep the file's length and time."""
    status, content = file.stat(), file.read_bytes()
    file.unlink()
    file.write_bytes(content[:-8] + bytes(255 - each for each in content[-8:]))
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))


def printed(command, cache):
    command(console := Console(file=io.StringIO(), width=300), Location(cache))
    return console.file.getvalue()


@pytest.mark.parametrize("pattern", ["*.pixels", "*.keys", "survey-*"])
@pytest.mark.parametrize("spoil", [damage, lambda file: file.write_bytes(b""), os.remove])
def test_a_damaged_file_is_made_again(cache, pattern, spoil):
    fingerprint = load().fingerprint
    (file,) = cache.rglob(pattern)
    whole = file.read_bytes()
    spoil(file)
    assert load().fingerprint == fingerprint and file.read_bytes() == whole


def test_an_outdated_copy_is_dropped_once_no_study_uses_it(cache, tmp_path):
    running, wanted = load(), pixels_of(load().train.inputs)
    for number in range(3):
        save(tmp_path / "photos/cat/0.png", picture(0, 50 + number))
        load()
    assert len([*cache.rglob("*.pixels")]) == 2 and np.array_equal(pixels_of(running.train.inputs), wanted)
    del running
    load(), load(image_size=4)
    assert sorted(file.stat().st_size for file in cache.rglob("*.pixels")) == [20 * 3 * 16, 20 * 3 * 64]


def test_the_cache_command_lists_and_clears_them_unless_they_are_in_use(cache, tmp_path):
    running = load()
    for name in (f"{'a' * 24}.pixels", "mine.txt"):  # The first is named as earlier releases did.
        (cache / "images" / name).write_bytes(b"1")
    assert str(tmp_path / "photos") in printed(show_cache, cache)
    assert "that a study is using" in printed(clear_cache, cache) and len([*cache.rglob("*.pixels")]) == 1
    del running
    printed(clear_cache, cache)
    assert [file.name for file in cache.glob("images/[!.]*")] == ["mine.txt"]


def test_a_node_never_reads_a_damaged_copy(cache, tmp_path, monkeypatch):
    def on_a_node():
        """The pixels that a new worker reads of a new study's images, without the driver's cache."""
        images = load().train.inputs.publish(Location(tmp_path / "storage"))
        next(cache.rglob("*.pixels")).unlink()
        with monkeypatch.context() as patch:
            patch.setenv("PRUNETUNE_CACHE", str(tmp_path / "node"))
            return pixels_of(pickle.loads(pickle.dumps(images)))

    wanted = pixels_of(load().train.inputs)
    assert np.array_equal(on_a_node(), wanted)
    (copy,), (published,) = (tmp_path.glob(f"{name}/**/*.pixels") for name in ("node", "storage"))
    whole = copy.read_bytes()
    damage(copy)
    assert np.array_equal(on_a_node(), wanted) and copy.read_bytes() == whole

    damage(copy), damage(published)
    with pytest.raises(StorageError, match="are damaged"):
        on_a_node()
    assert np.array_equal(on_a_node(), wanted) and copy.read_bytes() == whole
