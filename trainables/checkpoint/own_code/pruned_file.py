"""The file of `save_pruned`: a safetensors file whose header outlines the pruned model's layers.

It names no module and holds no code. Its classes are only names, to be compared with the user's.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file

from search_spaces.errors import InputError, first_line
from trainables.checkpoint.model_header import HEADER_KEY
from trainables.checkpoint.own_code.check import Check
from trainables.checkpoint.own_code.outlines import Outlines
from trainables.checkpoint.own_code.record import PREFIX, RECORD, Record
from trainables.checkpoint.own_code.study_hooks import Scale
from trainables.checkpoint.tensors import Tensors, checksum_of, write_tensors

_KEY = "prunetune_pruned"
_FORMAT = 1
_AGAIN = "Copy it again, or save the model again."

ByLayer = dict[str, dict[str, Any]]


class Header(BaseModel, extra="forbid"):
    """Everything about a pruned model but the values of its tensors."""

    layers: Outlines
    added: ByLayer  # How to build each layer that one of our methods has added.
    needed: ByLayer  # The attributes that a fresh model must be given, beside its widths.
    extra_states: dict[str, Any]  # By layer, what `get_extra_state` gave, unless that was a tensor.
    tied: dict[str, str]  # For a parameter's further names, the name under which it is stored.
    texts: dict[str, str]  # Our own string attributes of the model, the record among them.
    output_scale: Scale | None
    check: Check | None

    @property
    def record(self) -> Record:
        return Record.model_validate(json.loads(self.texts[RECORD]))


def write_file(header: Header, tensors: Tensors, path: Path) -> None:
    written = {"format": _FORMAT, "checksum": checksum_of(tensors), "model": header.model_dump()}
    path.touch()
    mode = path.stat().st_mode  # That of any new file. safetensors would let only its owner read it.
    write_tensors(tensors, {_KEY: json.dumps(written, separators=(",", ":"))}, path)
    with suppress(OSError):  # Some mounts have no modes.
        path.chmod(mode)


def read_file(path: Path) -> tuple[Header, Tensors]:
    """The file's header, and tensors that map the file. Raises an InputError for anything but a whole one."""
    text = _header_text(path)
    try:
        written = json.loads(text)
        if not (is_newer := written["format"] > _FORMAT):
            header, tensors = Header.model_validate(written["model"]), load_file(path)
            is_whole = written["checksum"] == checksum_of(tensors)
            if not (header.record and all(n.startswith(PREFIX) for n in header.texts)):
                raise ValueError(text)
    except (KeyError, RecursionError, SafetensorError, TypeError, ValueError):
        raise InputError(f"{path} is damaged: its header does not describe a model. {_AGAIN}") from None
    if is_newer:
        raise InputError(
            f"{path} has format {written['format']}; this version reads {_FORMAT}. Upgrade prunetune."
        )
    if not is_whole:
        raise InputError(f"{path} is damaged: its weights are not those that were saved. {_AGAIN}")
    return header, tensors


def _header_text(path: Path) -> str:
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. Name a file that prunetune.save_pruned has written.")
    try:
        with path.open("rb"), safe_open(path, "np") as file:
            metadata = file.metadata() or {}
    except OSError as error:
        raise InputError(f"{path} cannot be read ({first_line(error)}).") from None
    except SafetensorError as error:
        raise InputError(
            f"{path} is truncated or damaged, or is no safetensors file ({first_line(error)}). load_pruned "
            f"reads what save_pruned has written, and never what torch.save has. {_AGAIN}"
        ) from None
    if HEADER_KEY in metadata:
        raise InputError(
            f"{path} is a study's own file. Load it with results.load_model, or write one for load_pruned "
            "with `prunetune export DIR --out FILE.safetensors`."
        )
    if _KEY not in metadata:
        raise InputError(
            f"{path} holds only weights, and not how the model was pruned. Write it with save_pruned."
        )
    return metadata[_KEY]
