"""Data sets that are image files: which files there are, and their classes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from search_spaces.errors import InputError
from search_spaces.sections.data import DataSpec
from trainables.data.sources.built_in.places import obtain, obtain_through_torchvision
from trainables.data.sources.images.framing import Framing
from trainables.data.sources.images.stored_images import natural_size, store_images
from trainables.data.splitting import Labelled, Source

Listing = list[tuple[Path, int]]
Say = Callable[[str], None]

_SPLITS = (("train", "training"), ("test", "testing"), ("val", "valid", "validation"))
_SUFFIXES = {
    ".jpg",
    ".jpeg",
    ".png",
    ".bmp",
    ".ppm",
    ".pgm",
    ".tif",
    ".tiff",
    ".webp",
    ".gif",
    ".jfif",
    ".avif",
    ".heic",
}


@dataclass(frozen=True)
class _Photos:
    """The image files of a data set, each with the number of its class."""

    listings: list[Listing]  # For training, and then any for testing and for validation.
    names: Sequence[str] = ()  # The classes' names.
    gaps: Sequence[str] = ()  # Errors, unless the model is trained and so needs no sample of every class.


def load_photos(spec: DataSpec, say: Say, models_own: Framing | None, largest_file: int | None) -> Source:
    """Decode a folder of images, or a built-in set of them. A model's own framing beats `image_size`."""
    built_in = {"imagenet": _list_imagenet, "cub200": _list_cub, "flowers102": _list_flowers}
    photos = built_in[spec.name](spec, say) if spec.name else _read_folder(Path(str(spec.path)))
    listings = dict(zip(("train", "test", "val"), photos.listings, strict=False))
    framing = models_own or Framing(spec.image_size or natural_size(listings["train"][0][0]))

    def labelled(listing: Listing) -> Labelled:
        files, labels = zip(*listing, strict=True)
        return store_images([*files], framing, say, largest_file), np.array(labels)

    def as_held(split: str, rows: np.ndarray) -> list[Path]:
        # An export does not hold a model's own framing, so it is then not checked on whole files.
        return [] if models_own else [listings[split][row][0] for row in rows]

    parts = {split: labelled(listing) for split, listing in listings.items()}
    train, test, val = parts["train"], parts.get("test"), parts.get("val")
    reading = {"image": f"upright by its EXIF tag, RGB, {framing.steps}, channels first, values 0 to 255"}
    return Source(train, test, val, photos.names, reading, gaps=photos.gaps, as_held=as_held)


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
        names, (listing,), gaps = _list_classes([folder / "images"])
        train, test = ([item for item in listing if trains[item[0]] == side] for side in (True, False))
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"data: {folder} is not as it was published ({error}). Unpack it again.") from None
    return _Photos([train, test], names, gaps)


def _list_flowers(spec: DataSpec, say: Say) -> _Photos:
    """List the flowers. The official training and validation images train, as in Ebrahimi and Klabjan."""
    from torchvision.datasets import Flowers102

    def read(folder: Path, download: bool) -> list[Listing]:
        train, val, test = (
            list(Flowers102(folder, split, download=download, loader=Path))
            for split in ("train", "val", "test")
        )
        return [train + val, test]

    return _Photos(obtain_through_torchvision(spec, read, "flowers-102/", say))


def _folder_with(marker: str, names: tuple[str, ...], spec: DataSpec, root: Path) -> Path | None:
    folders = [root / name for name in names] + ([root] if str(root) == spec.root else [])
    return next((folder for folder in folders if (folder / marker).exists()), None)


def _read_folder(folder: Path) -> _Photos:
    """List a folder's training images, and any test and validation images. val/ alone is the test set."""
    if not folder.is_dir():
        problem = "is no .csv, .tsv or .npz file, and not a folder" if folder.exists() else "is not a folder"
        raise InputError(f"data.path: {folder} {problem}. Name one that has a folder for each class.")
    inside = {entry.name.lower(): entry for entry in _folders_in(folder)}
    train, test, val = (next((inside[name] for name in names if name in inside), None) for names in _SPLITS)
    if not train and test and val:
        raise InputError(f"data.path: {folder} has {test.name}/ and {val.name}/, but no train/. Add it.")
    names, listings, gaps = _list_classes(
        [split for split in (train, test, val) if split] if train else [folder]
    )
    return _Photos(listings, names, gaps)


def _list_classes(splits: list[Path]) -> tuple[list[str], list[Listing], list[str]]:
    """The classes' names, each split's images, and the `gaps` of a Source."""
    folders = [_folders_in(split) for split in splits]
    names = [path.name for path in sorted({Path(folder.name) for found in folders for folder in found})]
    labels, trained = (
        {name: label for label, name in enumerate(names)},
        {folder.name for folder in folders[0]},
    )
    too_few = f"data: {splits[0]} needs a folder of images for each class, and at least two classes."
    if not trained:
        raise InputError(too_few)
    listings, gaps = [], [too_few] * (len(trained) < 2)
    for split, found in zip(splits, folders, strict=True):
        listing: Listing = []
        for folder in found:
            if folder.name not in trained:
                gaps.append(f"data: {folder} is a class that {splits[0]} lacks. Add it, or remove this one.")
            if not (images := _images_in(folder)):
                gaps.append(f"data: {folder} holds no images. Add some, or remove it.")
            listing += [(path, labels[folder.name]) for path in images]
        if not listing:
            raise InputError(
                f"data: {split} has no class folders with images. Sort its images into them, or remove it."
            )
        listings.append(listing)
    return names, listings, gaps


def _folders_in(folder: Path) -> list[Path]:
    return sorted(entry for entry in folder.iterdir() if entry.is_dir() and not _is_hidden(entry.name))


def _images_in(folder: Path) -> list[Path]:
    """The image files at any depth below a folder, but for hidden ones."""
    depth = len(folder.parts)
    images = (path for path in folder.rglob("*") if path.suffix.lower() in _SUFFIXES)
    return sorted(path for path in images if not any(map(_is_hidden, path.parts[depth:])))


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"
