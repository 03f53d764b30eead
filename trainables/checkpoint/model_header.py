"""The header of a model's file, which says how to build the model and how to check it. It needs no torch.

MLflow holds its own copies of models, so an old header is upgraded here and not with its study.
"""

import json
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open

from search_spaces.errors import InputError
from search_spaces.migrations import FORMAT

Header = dict[str, Any]

HEADER_KEY = "prunetune"
REMAKE = "In a study's folder, `prunetune resume` makes it again."


class Damaged(InputError):
    """A model's file is missing, or cannot be read as one."""


def read_header(path: Path) -> Header:
    """Read a model file's header, upgraded to the current format."""
    try:
        with safe_open(path, "np") as file:
            header = json.loads((file.metadata() or {})[HEADER_KEY])
    except (OSError, SafetensorError, KeyError, ValueError) as error:
        raise Damaged(f"{path} is missing or damaged ({error}). {REMAKE}") from None
    if header["format"] > FORMAT:
        raise InputError(
            f"{path} has format {header['format']}; this version reads {FORMAT}. Upgrade prunetune."
        )
    for upgrade in (_from_format_1, _from_format_2)[header["format"] - 1 :]:
        header = upgrade(header)
    return header | {"format": FORMAT}


def _from_format_1(header: Header) -> Header:
    """Format 1 recorded each output's first values, unseeded, perhaps on a GPU that kept three digits."""
    return header | {
        "changed": {path: _as_a_change_of_format_2(change) for path, change in header["changed"].items()},
        "plain_weights": False,
        "recording": {"spaced": False, "seeded": False, "tolerance": 2e-2},
    }


def _from_format_2(header: Header) -> Header:
    width, on_probes = header.pop("classes"), {"values": header.pop("outputs")} | header.pop("recording", {})
    defaults: Header = {"layer_code": [], "output_scale": None, "checksum": None, "on_generated": None}
    return defaults | header | {"width": width, "on_probes": on_probes, "all_float32": True}


def _as_a_change_of_format_2(change: dict[str, Any]) -> dict[str, Any]:
    if change["type"] == "identity":
        return {"type": "replaced", "class": ["torch.nn.modules.linear", "Identity"]}
    if change["type"] != "resized":
        return change
    widths = {
        name: {"tuple": each} if isinstance(each, list) else each for name, each in change["widths"].items()
    }
    return {"type": "altered", "attributes": widths}
