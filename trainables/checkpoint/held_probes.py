"""The probes as the user's data holds them. A study's folder keeps them, to check each export in full."""

import io
import zipfile
from pathlib import Path

import numpy as np

from search_spaces.errors import InputError
from trainables.data.dataset import HeldSamples
from trainables.storage.locations import Location


def write_held_probes(file: Location, samples: HeldSamples) -> None:
    """Store the samples as one .npz file, in which an image file is an array of its bytes."""
    arrays = [np.fromfile(each, np.uint8) if isinstance(each, Path) else each for each in samples]
    np.savez(content := io.BytesIO(), *arrays, allow_pickle=False)
    file.write(content.getvalue())


def read_held_probes(path: Path) -> list[np.ndarray]:
    """The stored samples, or an empty list if the study has stored none."""
    try:
        with np.load(path, allow_pickle=False) as file:
            return [file[name] for name in file.files]
    except FileNotFoundError:
        return []
    except (OSError, EOFError, ValueError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged. `prunetune resume` writes it again.") from None
