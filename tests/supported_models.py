"""python -m tests.supported_models [NAME ...]

Prunes one small, untrained member of each family to half its MACs, and rewrites its row of the table in
docs/supported-models.md. With names, it tries only those.
"""

import re
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import timm
import torch
from torchvision import models

import prunetune
from tests.support.hand_count import macs_by_hand
from trainables.export.writing import write_checked

TORCHVISION = """
alexnet convnext_tiny densenet121 efficientnet_b0 efficientnet_v2_s googlenet inception_v3 maxvit_t mnasnet0_5
mobilenet_v2 mobilenet_v3_small regnet_x_400mf regnet_y_400mf resnet18 resnext50_32x4d shufflenet_v2_x0_5
squeezenet1_1 swin_t swin_v2_t vgg11 vit_b_32 wide_resnet50_2
""".split()  # noqa: SIM905
TIMM = """
convnextv2_atto cs3darknet_focus_s deit_tiny_patch16_224 dla46_c dpn48b edgenext_xx_small efficientformer_l1
ese_vovnet19b_dw fastvit_t8 ghostnet_050 hgnetv2_b0 hrnet_w18_small lcnet_050 levit_128s mixer_s32_224
mobilenetv4_conv_small mobileone_s0 mobilevit_xxs nf_regnet_b0 pit_ti_224 poolformer_s12 pvt_v2_b0 repvgg_a0
res2net50_48w_2s resnest14d rexnet_100 seresnet18 skresnet18 tf_efficientnet_lite0 xcit_nano_12_p16_224
""".split()  # noqa: SIM905
NAMES = [*(f"torchvision/{name}" for name in TORCHVISION), *(f"timm/{name}" for name in TIMM)]
METHODS = ("l1", "spline", "magnitude")
MOST_SECONDS = 60
PAGE = Path(__file__).parents[1] / "docs" / "supported-models.md"

_SAMPLES = 8
_ROW = re.compile(r"^\| `((?:torchvision|timm)/\S+)` .*\n", re.MULTILINE)
_WHOLE = re.compile(r"keep all their units: .*? In all, (\S+) of the MACs\. In their way: (.*?)\.(?: |$)")
_NAMES_LAYERS = re.compile("In their way: |a mask saves nothing on them: ")


@dataclass(frozen=True)
class Try:
    """One method on one model."""

    share: float | None  # Of the MACs, by hand. None if the budget was refused.
    seconds: float  # To prune, and to write and check a .pt2 file.
    said: str


def build(name, side=None):
    """The model, and random inputs at its own resolution."""
    torch.manual_seed(0)
    library, _, member = name.partition("/")
    if library == "timm":
        model = timm.create_model(member)
        usual = model.pretrained_cfg["input_size"][-1]
    else:
        auxiliary = (
            {"aux_logits": False, "init_weights": False} if member in ("googlenet", "inception_v3") else {}
        )
        model = models.get_model(member, **auxiliary)
        usual = models.get_model_weights(member).DEFAULT.transforms().crop_size[0]
    return model.eval(), torch.randn(_SAMPLES, 3, side or usual, side or usual)


def try_method(model, inputs, method, formats=(".pt2",)):
    """Raises unless the model fits, works and exports, or the refusal names the layers in its way."""
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            # Without the refit, no widths are allocated, so every group is really cut.
            data = inputs, torch.arange(len(inputs))
            small = prunetune.prune(model, method, 0.5, data, size="macs", refit=False)
        except prunetune.InputError as refusal:
            assert _NAMES_LAYERS.search(str(refusal)), refusal
            return Try(None, time.perf_counter() - start, str(refusal))
    with tempfile.TemporaryDirectory() as folder:
        write_checked(small, inputs[:4], Path(folder, "model"), formats[0])
        seconds = time.perf_counter() - start
        for suffix in formats[1:]:
            write_checked(small, inputs[:4], Path(folder, "model"), suffix)
    share = macs_by_hand(small, inputs[:1], masked=method == "magnitude") / macs_by_hand(model, inputs[:1])
    assert 0.45 < share <= 0.5, f"it keeps {share} of the MACs"
    with torch.no_grad():
        assert small(inputs[:2]).isfinite().all()
    return Try(share, seconds, " ".join(str(note.message) for note in notes))


def row(name):
    """The table's line, and what went wrong."""
    model, inputs = build(name)
    cells, faults, whole = [], [], None
    for method in METHODS:
        try:
            found = try_method(model, inputs, method, (".pt2", ".onnx") if method == "l1" else (".pt2",))
        except Exception as error:
            cells.append("failed")
            faults.append(f"{name}, {method}: {type(error).__name__}: {error}")
            continue
        cells.append(f"{'refused' if found.share is None else f'{found.share:.3f}'}, {found.seconds:.0f} s")
        faults += [f"{name}, {method}: {found.seconds:.0f} s"] * (found.seconds > MOST_SECONDS)
        whole = whole or _WHOLE.search(found.said)
    return (
        f"| `{name}` | {' | '.join(cells)} | {f'{whole[1]}: {_obstacles(whole[2])}' if whole else ''} |\n",
        faults,
    )


def _obstacles(listed):
    """Each by its class, or by the last part of its name."""
    names = re.sub(r" and \d+ like it", "", listed).split(", ")
    return ", ".join(dict.fromkeys(map(_short, names)))


def _short(obstacle):
    if found := re.search(r"\((\w+)\)", obstacle):
        return f"`{found[1]}`"
    return re.sub(r"\S*\.\S*", "a layer", obstacle) if " " in obstacle else f"`{obstacle.rpartition('.')[2]}`"


def main(names):
    faults = []
    for name in names or NAMES:
        line, own = row(name)
        print(line, *(f"{fault}\n" for fault in own), sep="", end="", flush=True)
        faults += own
        page = PAGE.read_text("utf-8")  # It ends with the table.
        lines = {found[1]: found[0] for found in _ROW.finditer(page)} | {name: line}
        PAGE.write_text(_ROW.sub("", page) + "".join(lines.get(each, "") for each in NAMES), "utf-8")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main(sys.argv[1:])
