"""Writing a trial's model to ship, with a description beside it."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.rows import Row
from orchestrator.ledger.snapshot import Snapshot
from search_spaces.errors import InputError
from search_spaces.facts import TensorType
from trainables.storage.folders import replacing

_FIGURES = (
    *("val_score", "test_score", "val_accuracy", "test_accuracy"),
    *("params", "keep", "size", "macs", "executed_macs"),
)


@dataclass(frozen=True)
class Export:
    """What `Results.export` has written: the model at `path`, and a JSON file about it at `description_path`.

    `description` is that file's content: the trial's settings and scores, and how to prepare the inputs and
    read the outputs. A model for texts has its tokenizer in a folder beside them.
    """

    path: Path
    description_path: Path
    description: dict[str, Any]

    @property
    def trial(self) -> int:
        return self.description["trial"]


def check_target(path: Path) -> None:
    if path.suffix.lower() not in (".pt2", ".onnx") or path.is_dir():
        raise InputError(f"--out: name a file that ends in .pt2 or .onnx, not {path}.")


def export_row(row: Row, snapshot: Snapshot, path: Path) -> Export:
    from trainables.deploy.export import require_runtime, write_checked
    from trainables.deploy.model_file import load_model, stored_probes
    from trainables.deploy.signature import input_names, output_name_for, tensor_types

    folder, facts, figures = snapshot.folder, snapshot.facts, row.outcome.figures
    require_runtime(suffix := path.suffix.lower())
    inputs = stored_probes(folder.path)
    model = load_model(folder.model_file(row.trial), folder.path, strict=True)
    types = _described(tensor_types(inputs, input_names(model, inputs), facts.free_length))

    description_path = path.with_name(f"{path.name}.json")
    tokenizer = _tokenizer_beside(path, folder) if "text" in facts.reading else None
    scaling = {"formula": "(x - mean) / std"} | facts.normalization
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(description_path) as partial_description, replacing(path) as partial:
        description = {
            "trial": row.trial,
            "method": row.spec.label,
            "kind": row.spec.kind,
            "settings": row.settings,
            "metric": facts.metric.name,
            **{name: figures[name] for name in _FIGURES if name in figures},
            **{name: names for name in ("classes", "targets") if (names := getattr(facts, name))},
            **({"input": types["input"]} if [*types] == ["input"] else {"inputs": types}),
            **({"revision": facts.revision} if facts.revision else {}),
            "preprocessing": facts.reading | ({"tokenizer": tokenizer.name} if tokenizer else scaling),
            "output": facts.output_meaning,
            **({"outputs": _described(facts.outputs)} if facts.outputs else {}),
            "largest_difference": write_checked(
                model, inputs, partial, suffix, output_name_for(snapshot.study.task), facts.free_length
            ),
        }
        partial_description.write_text(
            json.dumps(description, indent=2, ensure_ascii=False), encoding="utf-8"
        )
        if tokenizer:
            shutil.copytree(folder.tokenizer, tokenizer, dirs_exist_ok=True)
    return Export(path, description_path, description)


def _tokenizer_beside(path: Path, folder: StudyFolder) -> Path:
    if not folder.tokenizer.is_dir():
        raise InputError(f"{folder.tokenizer} is missing. `prunetune resume` writes it again.")
    return path.with_name(f"{path.name}.tokenizer")


def _described(types: dict[str, TensorType]) -> dict[str, Any]:
    return {
        name: {
            "shape": ["batch", *("length" if size < 0 else size for size in each.shape)],
            "dtype": each.dtype,
        }
        for name, each in types.items()
    }
