"""The probes as the user holds them. They stay in the study's folder, and check each export end to end."""

import io
import zipfile
from pathlib import Path

import numpy as np

from search_spaces.errors import InputError
from trainables.data.dataset import HeldSamples
from trainables.storage.locations import Location


def write_held_probes(file: Location, samples: HeldSamples) -> None:
    """An image file is stored as its bytes."""
    arrays = [np.fromfile(each, np.uint8) if isinstance(each, Path) else each for each in samples]
    np.savez(content := io.BytesIO(), *arrays, allow_pickle=False)
    file.write(content.getvalue())


def read_held_probes(path: Path) -> list[np.ndarray]:
    """Empty if the study has stored none."""
    try:
        with np.load(path, allow_pickle=False) as file:
            return [file[name] for name in file.files]
    except FileNotFoundError:
        return []
    except (OSError, EOFError, ValueError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged. `prunetune resume` writes it again.") from None
