"""A model's folder for others: what loading it needs, and no sample, secret or other file of the user's.

It imports torch only for a model whose file has no outputs on generated inputs yet.
"""

import json
import shutil
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from search_spaces.reading.credentials import without_secrets
from search_spaces.records.facts import StudyFacts, TensorType
from trainables.checkpoint.model_header import HEADER_KEY, Header, read_header
from trainables.checkpoint.probes import read_probes
from trainables.checkpoint.signature import tensor_types
from trainables.runtime.user_code import UserCode
from trainables.storage.trial_files import CODE, PROBES, TOKENIZER

MODEL, INPUTS = "model.safetensors", "inputs.json"

_LENGTH_BYTES = 8  # The bytes that give the length of a safetensors file's JSON, which is padded to them.


class PublishedInputs(BaseModel, frozen=True):
    """What a published model needs to prepare its inputs as an export does."""

    names: Any  # The names of the bare model's inputs, nested as it takes them.
    types: dict[str, TensorType]
    facts: StudyFacts  # Only the facts about the inputs are filled in.

    @classmethod
    def of(cls, home: Path, facts: StudyFacts) -> "PublishedInputs":
        probes = read_probes(home / PROBES)
        needed = facts.model_dump(include={"reading", "held", "normalization", "free_length"})
        types = tensor_types(probes.inputs, probes.names, facts.free_length)
        return cls(names=probes.names, types=types, facts=StudyFacts(**needed))


def write_published(file: Path, home: Path, inputs: PublishedInputs, out: Path) -> None:
    """Publish the model `file` of the study's folder `home` into the empty folder `out`."""
    header = read_header(file)
    header["on_probes"], header["on_generated"] = None, header["on_generated"] or _proof_for(file, home)
    header["layer_code"] = [
        code for code in header["layer_code"] if code["key"] not in ("data.factory", "task")
    ]
    if "args" in header["model"]:
        header["model"]["args"] = without_secrets(own := header["model"]["args"])
        header["withheld"] = [name for name in own if own[name] != header["model"]["args"][name]]
    _copy_with_header(file, header, out / MODEL)
    for code in map(UserCode.from_dict, filter(None, [header.get("code"), *header["layer_code"]])):
        code.copy_to(out / CODE, home / CODE)
    if (home / TOKENIZER).is_dir():
        shutil.copytree(home / TOKENIZER, out / TOKENIZER)
    (out / INPUTS).write_text(inputs.model_dump_json(exclude_defaults=True), "utf-8")


def _proof_for(file: Path, home: Path) -> dict[str, Any] | None:
    from trainables.checkpoint.model_file import load_bare_model, stored_probes
    from trainables.checkpoint.recorded_outputs import record_on_generated

    return record_on_generated(load_bare_model(file, home), stored_probes(home))


def _copy_with_header(file: Path, header: Header, out: Path) -> None:
    """Copy a model's file with another header, as a stream, so that a large model is never in memory."""
    with file.open("rb") as old, out.open("wb") as new:
        contents = json.loads(old.read(int.from_bytes(old.read(_LENGTH_BYTES), "little")))
        text = json.dumps(contents | {"__metadata__": {HEADER_KEY: json.dumps(header)}}).encode()
        text += b" " * (-len(text) % _LENGTH_BYTES)
        new.write(len(text).to_bytes(_LENGTH_BYTES, "little") + text)
        shutil.copyfileobj(old, new)
