"""Exporting a trial's model as a Hugging Face folder, with its tokenizer or its image processor."""

import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from orchestrator.ledger.rows import Row
from orchestrator.ledger.snapshot import Snapshot
from prunetune.export.shipping import (
    FOLDERS_DESCRIPTION,
    Export,
    about_the_trial,
    require_tokenizer,
    sha256_of,
)
from search_spaces.errors import InputError

# transformers would load these beside the new files, or in their place.
_OF_ANOTHER_MODEL = (
    *("model*.safetensors*", "pytorch_model*.bin*", "adapter_config.json", "adapter_model.*"),
    *(
        "tokenizer*",
        "special_tokens_map.json",
        "added_tokens.json",
        "vocab.*",
        "merges.txt",
        "chat_template.*",
    ),
    *("generation_config.json", "*processor_config.json"),
)


def names_a_folder(out: str | Path) -> bool:
    return os.fspath(out).endswith(("/", os.sep)) or Path(out).expanduser().is_dir()


def check_folder(path: Path, raw: bool | None, int8: bool, force: bool) -> None:
    if raw or int8:
        raise InputError(
            f"--{'raw' if raw else 'int8'}: a folder holds the model as it is. Drop this option."
        )
    if file := next(filter(Path.is_file, (path, *path.parents)), None):
        raise InputError(f"--out: {file} is a file. Name another folder.")
    if not force and (foreign := next(_foreign_files(path), None)):
        raise InputError(
            f"--out: {foreign} exists, and prunetune did not write it as it is. Name another folder, or "
            "write into this one with --force."
        )


def _foreign_files(folder: Path) -> Iterator[Path]:
    """The files for which the folder's description does not vouch. Hidden ones, as git has, do not count."""
    written = _written_into(folder)
    for name, file in _files_in(folder).items():
        if (
            not name.startswith(".")
            and name != FOLDERS_DESCRIPTION * bool(written)
            and written.get(name) != sha256_of(file)
        ):
            yield file


def _written_into(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / FOLDERS_DESCRIPTION).read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}


def _files_in(folder: Path) -> dict[str, Path]:
    return {each.relative_to(folder).as_posix(): each for each in sorted(folder.rglob("*")) if each.is_file()}


def export_folder(row: Row, snapshot: Snapshot, path: Path) -> Export:
    from prunetune.export.description import describe_folder
    from trainables.checkpoint.model_file import load_for_the_user, stored_probes
    from trainables.checkpoint.model_header import read_header
    from trainables.export.hub_folder import loading_class, write_folder
    from trainables.models.adapting.adoption import release

    home, facts = snapshot.folder, snapshot.facts
    header = read_header(stored := home.model_file(row.trial))
    release(model := load_for_the_user(stored, home.path))
    class_name, config = loading_class(model), getattr(model, "config", None)
    if header["output_scale"]:
        raise InputError(
            "--out: this model gives standardised targets, and no config can state their scale. Export it "
            "to a .pt2, .onnx or .safetensors file, which holds that."
        )
    require_tokenizer(snapshot)
    if config is not None and len(facts.classes) == config.num_labels:
        config.id2label = dict(enumerate(facts.classes))
        config.label2id = {name: number for number, name in config.id2label.items()}
    processor = header.get("hub", {}).get("processor")
    description = about_the_trial(row, facts) | describe_folder(snapshot, path, class_name, bool(processor))
    path.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=f".{path.name}.", suffix=".partial", dir=path.parent) as scratch:
        if home.tokenizer.is_dir():
            shutil.copytree(home.tokenizer, scratch, dirs_exist_ok=True)
        if processor:
            Path(scratch, "preprocessor_config.json").write_text(processor, encoding="utf-8")
        description["largest_difference"] = write_folder(model, stored_probes(home.path), Path(scratch))
        description["files"] = {name: sha256_of(file) for name, file in _files_in(Path(scratch)).items()}
        Path(scratch, FOLDERS_DESCRIPTION).write_text(
            json.dumps(description, indent=2, ensure_ascii=False), "utf-8"
        )
        _move_into(path, Path(scratch))
    return Export(path, path / FOLDERS_DESCRIPTION, description)


def _move_into(folder: Path, written: Path) -> None:
    """Replace an earlier model's files, and leave any others."""
    earlier = _written_into(folder)
    for name, file in _files_in(folder).items():
        if name in earlier or (any(map(file.match, _OF_ANOTHER_MODEL)) and file.parent == folder):
            file.unlink()
    for name, file in _files_in(written).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(file, folder / name)
