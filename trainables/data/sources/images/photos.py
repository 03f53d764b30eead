"""Data sets that are image files: which files there are, and their classes."""

import io
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

from search_spaces.errors import InputError, counted
from search_spaces.sections.data import DataSpec
from trainables.data.dataset import HeldSamples
from trainables.data.sources.built_in.places import obtain, obtain_through_torchvision
from trainables.data.sources.images.framing import Framing
from trainables.data.sources.images.image_cache import claim, read_sealed, state_of, write_sealed
from trainables.data.sources.images.rendering import Rendering
from trainables.data.sources.images.stored_images import store_images
from trainables.data.sources.images.survey import Survey, survey
from trainables.data.splitting import Source

Listing = list[tuple[Path, int]]
Say = Callable[[str], None]

_SPLITS = (("train", "training"), ("test", "testing"), ("val", "valid", "validation"))
_SUFFIXES = {
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".jp2", ".png", ".apng", ".gif", ".webp", ".avif", ".heic"),
    *(".tif", ".tiff", ".bmp", ".tga", ".pbm", ".pgm", ".ppm", ".pnm", ".pfm"),
}
# Files of these kinds lie beside images, and nobody takes them for samples.
_SIDE_FILES = {".txt", ".md", ".csv", ".json", ".xml", ".xmp", ".yaml", ".ini", ".db"}


@dataclass(frozen=True)
class _Photos:
    """The image files of a data set, each with the number of its class."""

    folder: Path
    listings: list[Listing]  # For training, and then any for testing and for validation.
    names: Sequence[str] = ()  # The classes' names.
    gaps: Sequence[str] = ()  # Errors, unless the model is trained and so needs no sample of every class.
    notes: Sequence[str] = ()


def load_photos(spec: DataSpec, say: Say, models_own: Framing | None, largest_file: int | None) -> Source:
    """Decode a folder of images, or a built-in set of them. A model's own framing beats `image_size`."""
    built_in = {"imagenet": _list_imagenet, "cub200": _list_cub, "flowers102": _list_flowers}
    photos = built_in[spec.name](spec, say) if spec.name else _read_folder(Path(str(spec.path)))
    listings = dict(zip(("train", "test", "val"), photos.listings, strict=False))
    files = {split: [file for file, _ in listing] for split, listing in listings.items()}
    states = {split: state_of(each) for split, each in files.items()}
    found = _surveyed(photos.folder, files, states)
    rendering, framing = found.rendering, models_own or Framing(spec.image_size or found.natural_size)

    def as_held(split: str, rows: np.ndarray) -> HeldSamples:
        # An export does not hold a model's own framing, so it is then not checked on whole files.
        chosen = [] if models_own else [files[split][row] for row in rows]
        return [_as_an_export_takes(file, rendering) for file in chosen] if rendering.steps else chosen

    parts = {}
    for split, listing in listings.items():
        place = claim(photos.folder, split, states[split], rendering)
        images = store_images(files[split], rendering, framing, place, say, largest_file)
        parts[split] = images, np.array([label for _, label in listing])
    steps = f"upright by its EXIF tag, RGB, {framing.steps}, channels first, values 0 to 255"
    return Source(
        parts["train"],
        parts.get("test"),
        parts.get("val"),
        photos.names,
        reading={"image": steps} | rendering.reading,
        notes=(*photos.notes, *found.notes),
        gaps=photos.gaps,
        as_held=as_held,
    )


def _surveyed(folder: Path, files: dict[str, list[Path]], states: dict[str, str]) -> Survey:
    """The survey of each split's files, from the cache unless their `states` have changed."""
    place = claim(folder, "survey", states)
    if stored := read_sealed(place.stem):
        return TypeAdapter(Survey).validate_python(json.loads(stored))
    training, *others = files.values()
    found = survey(training, [file for split in others for file in split])
    write_sealed(place.stem, json.dumps(asdict(found)).encode())
    return found


def _as_an_export_takes(file: Path, rendering: Rendering) -> np.ndarray:
    """The bytes of a PNG file that holds the image after the steps which an export leaves to its user."""
    rendering.rgb(file).save(content := io.BytesIO(), "PNG", compress_level=1, icc_profile=None, exif=b"")
    return np.frombuffer(content.getvalue(), np.uint8)


def _list_imagenet(spec: DataSpec, say: Say) -> _Photos:
    find = partial(_folder_with, "train", ("imagenet",), spec)
    folder = obtain(spec, find, None, "train/ and val/, each with a folder for every class,", say)
    return _read_folder(folder)


def _list_cub(spec: DataSpec, say: Say) -> _Photos:
    """List the images of the official archive, divided as its own list says."""
    find = partial(
        _folder_with, "train_test_split.txt", ("cub200/CUB_200_2011", "cub200", "CUB_200_2011"), spec
    )
    folder = obtain(spec, find, None, "the unpacked CUB_200_2011/", say)
    try:
        files, sides = (
            dict(line.split(maxsplit=1) for line in (folder / name).read_text().strip().splitlines())
            for name in ("images.txt", "train_test_split.txt")
        )
        trains = {folder / "images" / file: sides[number] == "1" for number, file in files.items()}
        photos = _list_classes(folder, [folder / "images"])
        (listing,) = photos.listings
        train, test = ([item for item in listing if trains[item[0]] == side] for side in (True, False))
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"data: {folder} is not as it was published ({error}). Unpack it again.") from None
    return replace(photos, listings=[train, test])


def _list_flowers(spec: DataSpec, say: Say) -> _Photos:
    """List the flowers. The official training and validation images train, as in Ebrahimi and Klabjan."""
    from torchvision.datasets import Flowers102

    def read(folder: Path, download: bool) -> _Photos:
        train, val, test = (
            list(Flowers102(folder, split, download=download, loader=Path))
            for split in ("train", "val", "test")
        )
        return _Photos(folder / "flowers-102", [train + val, test])

    return obtain_through_torchvision(spec, read, "flowers-102/", say)


def _folder_with(marker: str, names: tuple[str, ...], spec: DataSpec, root: Path) -> Path | None:
    folders = [root / name for name in names] + ([root] if str(root) == spec.root else [])
    return next((folder for folder in folders if (folder / marker).exists()), None)


def _read_folder(folder: Path) -> _Photos:
    """List a folder's training images, and any test and validation images. val/ alone is the test set."""
    if not folder.is_dir():
        raise InputError(
            f"data.path: {folder} is not a folder. Name one that has a folder for each class, or an .npz "
            "file, or a table and its `target`."
        )
    inside = {entry.name.lower(): entry for entry in _folders_in(folder)}
    train, test, val = (next((inside[name] for name in names if name in inside), None) for names in _SPLITS)
    if not train and test and val:
        raise InputError(f"data.path: {folder} has {test.name}/ and {val.name}/, but no train/. Add it.")
    return _list_classes(folder, [split for split in (train, test, val) if split] if train else [folder])


def _list_classes(root: Path, splits: list[Path]) -> _Photos:
    """List the images of these splits, each of which has a folder for each class."""
    folders = [_folders_in(split) for split in splits]
    names = _in_order({folder.name for found in folders for folder in found})
    labels, trained = (
        {name: label for label, name in enumerate(names)},
        {folder.name for folder in folders[0]},
    )
    too_few = f"data: {splits[0]} needs a folder of images for each class, and at least two classes."
    if not trained:
        raise InputError(too_few)
    listings, gaps = [], [too_few] * (len(trained) < 2)
    left_out: list[Path] = []
    for split, found in zip(splits, folders, strict=True):
        left_out += sorted(filter(_is_image, _visible(split.glob("*"), split)))
        listing: Listing = []
        for folder in found:
            if folder.name not in trained:
                gaps.append(f"data: {folder} is a class that {splits[0]} lacks. Add it, or remove this one.")
            files = sorted(_visible(folder.rglob("*"), folder))
            left_out += [file for file in files if not _is_image(file) and _may_be_a_sample(file)]
            if not (images := [*filter(_is_image, files)]):
                gaps.append(f"data: {folder} holds no images. Add some, or remove it.")
            listing += [(path, labels[folder.name]) for path in images]
        if not listing:
            raise InputError(
                f"data: {split} has no class folders with images. Sort its images into them, or remove it."
            )
        listings.append(listing)
    notes = [
        f"Left out {counted(len(left_out), 'file')}, such as {first}. Only images of the usual formats are "
        "read, and only inside a class's folder."
        for first in left_out[:1]
    ]
    return _Photos(root, listings, names, gaps, notes)


def _in_order(names: set[str]) -> list[str]:
    """The classes in the order of their numbers if all are numbers, and otherwise sorted as text."""
    as_text = sorted(names, key=Path)
    are_numbers = all(re.fullmatch(r"[-+]?[0-9]+(\.[0-9]+)?", name) for name in names)
    return sorted(as_text, key=float) if are_numbers else as_text


def _folders_in(folder: Path) -> list[Path]:
    return sorted(entry for entry in folder.iterdir() if entry.is_dir() and not _is_hidden(entry.name))


def _visible(paths: Iterable[Path], below: Path) -> Iterator[Path]:
    depth = len(below.parts)
    return (path for path in paths if not any(map(_is_hidden, path.parts[depth:])))


def _is_image(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


def _may_be_a_sample(path: Path) -> bool:
    return path.suffix.lower() not in _SIDE_FILES and path.is_file()


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"
