"""Storing a masked model's file without its zeros. Once loaded, it is the same model as before."""

import shutil
import zipfile
from pathlib import Path

from trainables.batches import Inputs, are_close
from trainables.deploy.export import hushed
from trainables.deploy.raw_inputs import RawInputs
from trainables.deploy.running import opened
from trainables.storage.folders import replacing


def compact(path: Path, suffix: str, inputs: Inputs, raw: RawInputs | None = None) -> None:
    """The file stays as it is, unless the compact one is smaller and gives the same outputs on `inputs`."""
    with replacing(path) as partial:
        if suffix == ".onnx":
            from trainables.deploy.packed_weights import write_packed

            write_packed(path, partial)
        else:
            _write_deflated(path, partial)
        with hushed():
            found, wanted = (opened(each, suffix, raw)(inputs) for each in (partial, path))
        if partial.stat().st_size >= path.stat().st_size or not are_close(found, wanted):
            shutil.copyfile(path, partial)


def _write_deflated(path: Path, out: Path) -> None:
    """A .pt2 file is a zip archive. torch writes its entries plain, but reads compressed ones too."""
    with zipfile.ZipFile(path) as plain, zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as deflated:
        for name in plain.namelist():
            deflated.writestr(name, plain.read(name))
