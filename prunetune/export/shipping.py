"""Writing a trial's model to ship, with a description beside it."""

import hashlib
import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from orchestrator.ledger.rows import Row
from orchestrator.ledger.snapshot import Snapshot
from search_spaces.errors import InputError
from search_spaces.folders import replacing
from search_spaces.records.facts import StudyFacts

FOR_OWN_CODE = ".safetensors"
FOLDERS_DESCRIPTION = "prunetune.json"

_FIGURES = (
    *("val_score", "test_score", "val_accuracy", "test_accuracy"),
    *("params", "keep", "size", "macs", "executed_macs"),
)
# The keys of the description that the model's file holds too, since it may be shipped alone.
_IN_THE_FILE = ("raw", "instructions", "preprocessing", "output", "classes", "targets")
_IN_EVERY_DESCRIPTION = {"trial", "method", "kind", "settings", "preprocessing", "largest_difference"}


@dataclass(frozen=True)
class Export:
    """What `Results.export` has written: the model at `path`, and a JSON file about it at `description_path`.

    `description` is that file's content: the trial's settings and scores, and how to prepare the inputs and
    read the outputs. A model for texts has its tokenizer in a folder beside them. If `path` is a folder,
    it holds all three.
    """

    path: Path
    description_path: Path
    description: dict[str, Any]

    @property
    def trial(self) -> int:
        """The number of the trial whose model was written."""
        return self.description["trial"]


def check_target(path: Path, raw: bool | None, int8: bool, force: bool) -> None:
    if path.suffix.lower() not in (".pt2", ".onnx", FOR_OWN_CODE):
        raise InputError(
            f"--out: name a file that ends in .pt2, .onnx or {FOR_OWN_CODE}, not {path}. For a Hugging Face "
            f"folder, write {path}/."
        )
    if raw and path.suffix.lower() == FOR_OWN_CODE:
        raise InputError(
            f"--raw: a {FOR_OWN_CODE} file loads into your own class, so it cannot hold the preprocessing. "
            "Drop --raw, and export prints how to prepare the inputs. Or write a .pt2 or .onnx file."
        )
    if int8 and path.suffix.lower() != ".onnx":
        raise InputError(
            f"--int8 uses onnxruntime's quantiser, so it writes ONNX only. Use --out "
            f"{path.with_suffix('.onnx')}, or drop --int8."
        )
    if not force and (foreign := _foreign_file(path)):
        raise InputError(
            f"--out: {foreign} exists, and prunetune did not write it as it is. Choose another name, or "
            "replace it with --force."
        )


def _foreign_file(path: Path) -> Path | None:
    """A file that an export to `path` would replace, and for which no description beside it vouches."""
    description_path, tokenizer = _beside(path, "json"), _beside(path, "tokenizer")
    try:
        about = json.loads(description_path.read_bytes())
    except (OSError, ValueError, RecursionError):
        about = None
    if not (isinstance(about, dict) and about.keys() >= _IN_EVERY_DESCRIPTION):
        return next((each for each in (path, description_path, tokenizer) if each.exists()), None)
    was_replaced = path.exists() and "sha256" in about and about["sha256"] != sha256_of(path)
    return path if was_replaced else None


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(f"{path.name}.{ending}")


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def export_row(
    row: Row, snapshot: Snapshot, path: Path, raw: bool | None, int8: bool, say: Callable[[str], None]
) -> Export:
    from prunetune.export.description import describe_inputs, describe_loading, described
    from prunetune.export.study_inputs import with_held_inputs
    from trainables.checkpoint.model_file import load_model, stored_probes
    from trainables.checkpoint.model_header import read_header
    from trainables.checkpoint.own_code.from_study import load_with_a_record
    from trainables.checkpoint.probes import read_held_probes
    from trainables.checkpoint.signature import input_names, output_name_for
    from trainables.export.compact import compact
    from trainables.export.raw.choice import raw_inputs
    from trainables.export.safetensors_file import write_safetensors
    from trainables.export.writing import require_runtime, write_checked

    folder, facts = snapshot.folder, snapshot.facts
    require_runtime(suffix := path.suffix.lower())
    inputs, stored = stored_probes(folder.path), folder.model_file(row.trial)
    if for_own_code := suffix == FOR_OWN_CODE:
        model = load_with_a_record(stored, folder.path, row.spec.kind == "mask")
    else:
        (model := load_model(stored, folder.path)).float()  # Every runtime has that type.
    raw = not for_own_code if raw is None else raw
    names, output_name = input_names(model, inputs), output_name_for(snapshot.study.task)
    facts = with_held_inputs(snapshot, inputs) if raw else facts
    steps = raw_inputs(facts, inputs, names) if raw else None
    held_probes = read_held_probes(folder.held_probes_file)
    quantiser = None
    if int8:
        from prunetune.export.int8 import Int8Export

        quantiser = Int8Export(snapshot, model, inputs, steps, say)

    description_path = _beside(path, "json")
    require_tokenizer(snapshot)
    description = {
        **about_the_trial(row, facts),
        "raw": raw,
        **describe_inputs(snapshot, path, inputs, names, facts.held, steps),
        "output": facts.output_meaning,
        **({"outputs": described(facts.outputs)} if facts.outputs else {}),
    }
    if for_own_code:
        description |= describe_loading(snapshot.study.model, path, model, read_header(stored))
    about = json.dumps({key: description[key] for key in _IN_THE_FILE if key in description})
    path.parent.mkdir(parents=True, exist_ok=True)
    with (
        replacing(description_path) as partial_description,
        replacing(path) as partial,
        TemporaryDirectory(prefix="prunetune-") as scratch,
    ):
        exact = Path(scratch, "float.onnx") if quantiser else partial
        if for_own_code:
            description["largest_difference"] = write_safetensors(model, stored, folder.path, exact)
        else:
            description["largest_difference"] = write_checked(
                model, inputs, exact, suffix, output_name, facts.free_length, steps, about, held_probes
            )
        if quantiser:
            description["int8"] = quantiser.write(exact, partial)
        if row.spec.kind == "mask" and not for_own_code:
            description["bytes_with_zeros"] = partial.stat().st_size
            for file in {exact, partial}:
                compact(file, suffix, steps.held(inputs) if steps else inputs, steps)
        if quantiser:
            description["int8"] |= quantiser.compare(exact, partial)
            description["largest_difference"] = quantiser.largest_difference(partial)
        description["sha256"] = sha256_of(partial)
        partial_description.write_text(
            json.dumps(description, indent=2, ensure_ascii=False), encoding="utf-8"
        )
        if "text" in facts.reading:
            shutil.copytree(folder.tokenizer, _beside(path, "tokenizer"), dirs_exist_ok=True)
    return Export(path, description_path, description)


def require_tokenizer(snapshot: Snapshot) -> None:
    if "text" in snapshot.facts.reading and not snapshot.folder.tokenizer.is_dir():
        raise InputError(f"{snapshot.folder.tokenizer} is missing. `prunetune resume` writes it again.")


def about_the_trial(row: Row, facts: StudyFacts) -> dict[str, Any]:
    figures = row.outcome.figures
    return {
        "trial": row.trial,
        "method": row.spec.label,
        "kind": row.spec.kind,
        "settings": row.settings,
        "metric": facts.metric.name,
        **{name: figures[name] for name in _FIGURES if name in figures},
        **{name: names for name in ("classes", "targets") if (names := getattr(facts, name))},
        **({"revision": facts.revision} if facts.revision else {}),
    }
