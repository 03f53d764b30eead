"""Small data sets in the real formats."""

import hashlib
import pickle

import numpy as np
from PIL import Image
from scipy.io import savemat
from torchvision import datasets


def picture(label, number, width=8, height=8):
    """Noise, brighter in the class's own channel."""
    pixels = np.random.default_rng([label, number]).integers(100, size=(height, width, 3), dtype=np.uint8)
    pixels[..., label % 3] += 150
    return pixels


def save(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path)


def md5(path):
    return hashlib.md5(path.read_bytes()).hexdigest()


def write_classes(folder, each, side=8, names=("cat", "dog"), suffix="png"):
    for label, name in enumerate(names):
        for number in range(each):
            save(folder / name / f"{number}.{suffix}", picture(label, number, side, side))


def write_cifar(root, name, patch, each=10):
    """`patch` makes torchvision take these files' checksums for the official ones."""
    loader = getattr(datasets, name.upper())
    folder = root / loader.base_folder
    folder.mkdir(parents=True)
    for listing in ("train_list", "test_list"):
        for file, _ in getattr(loader, listing):
            labels = [number % 3 for number in range(3 * each)]
            rows = np.stack(
                [picture(label, n, 32, 32).transpose(2, 0, 1).ravel() for n, label in enumerate(labels)]
            )
            key = "labels" if name == "cifar10" else "fine_labels"
            (folder / file).write_bytes(pickle.dumps({"data": rows, key: labels}, protocol=2))
        patch.setattr(loader, listing, [[file, md5(folder / file)] for file, _ in getattr(loader, listing)])
    meta = folder / loader.meta["filename"]
    meta.write_bytes(pickle.dumps({loader.meta["key"]: ["a", "b", "c"]}, protocol=2))
    patch.setitem(loader.meta, "md5", md5(meta))
    return folder


def write_flowers(root, patch):
    folder, labels = root / "flowers-102", np.arange(42) % 2
    for number, label in enumerate(labels, start=1):
        save(folder / "jpg" / f"image_{number:05d}.jpg", picture(label, number, 20 + number, 30))
    savemat(folder / "imagelabels.mat", {"labels": labels + 1})
    savemat(
        folder / "setid.mat",
        {"trnid": np.arange(1, 11), "valid": np.arange(11, 21), "tstid": np.arange(21, 43)},
    )
    for key, file in (("label", "imagelabels.mat"), ("setid", "setid.mat")):
        patch.setitem(datasets.Flowers102._file_dict, key, (file, md5(folder / file)))


def write_cub(root):
    folder, names = root / "CUB_200_2011", ("001.Black_footed_Albatross", "002.Laysan_Albatross")
    write_classes(folder / "images", 13, names=names, suffix="jpg")
    files = list(enumerate(((name, number) for name in names for number in range(13)), start=1))
    (folder / "images.txt").write_text("".join(f"{n} {name}/{number}.jpg\n" for n, (name, number) in files))
    (folder / "train_test_split.txt").write_text(
        "".join(f"{n} {int(number < 10)}\n" for n, (_, number) in files)
    )
    return folder


def write_imagenet(root, each=10):
    for split, count in (("train", each), ("val", 3)):
        write_classes(root / "imagenet" / split, count, names=("n01440764", "n01443537"), suffix="JPEG")
