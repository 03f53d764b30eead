"""Writing a trial's model to ship, with a description beside it."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orchestrator.ledger.folder import StudyFolder
from orchestrator.ledger.rows import Row
from search_spaces.errors import InputError
from trainables.storage.folders import replacing

_FIGURES = ("val_accuracy", "test_accuracy", "params", "keep", "size", "macs", "executed_macs")


@dataclass(frozen=True)
class Export:
    path: Path
    description_path: Path
    description: dict[str, Any]

    @property
    def trial(self) -> int:
        return self.description["trial"]


def check_target(path: Path) -> None:
    if path.suffix.lower() not in (".pt2", ".onnx") or path.is_dir():
        raise InputError(f"--out: name a file that ends in .pt2 or .onnx, not {path}.")


def export_row(row: Row, folder: StudyFolder, facts: dict[str, Any], path: Path) -> Export:
    import torch
    from safetensors.torch import load_file

    from trainables.deploy.export import require_close, require_runtime, write_checked
    from trainables.deploy.model_file import RECORDED_CLASSES, load_model, read_header

    require_runtime(suffix := path.suffix.lower())
    header, model = (
        read_header(folder.model_file(row.trial)),
        load_model(folder.model_file(row.trial), folder.code),
    )
    if not folder.probes_file.is_file():
        raise InputError(
            f"{folder.probes_file} is missing. `prunetune resume {folder.path}` writes it again."
        )
    inputs = load_file(folder.probes_file)["inputs"]
    if "outputs" in header:
        with torch.no_grad():
            require_close(
                model(inputs)[:, :RECORDED_CLASSES], torch.tensor(header["outputs"]), "the stored model"
            )

    description_path = path.with_name(f"{path.name}.json")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(description_path) as partial_description, replacing(path) as partial:
        description = {
            "trial": row.trial,
            "method": row.spec.label,
            "kind": row.spec.kind,
            "settings": row.settings,
            **{name: row.outcome.figures[name] for name in _FIGURES},
            "classes": facts["classes"],
            "input": {
                "shape": ["batch", *inputs.shape[1:]],
                "dtype": str(inputs.dtype).removeprefix("torch."),
            },
            "preprocessing": facts["reading"] | {"formula": "(x - mean) / std"} | facts["normalization"],
            "output": "logits: one score for each class",
            "largest_difference": write_checked(model, inputs, partial, suffix),
        }
        partial_description.write_text(
            json.dumps(description, indent=2, ensure_ascii=False), encoding="utf-8"
        )
    return Export(path, description_path, description)
