"""The memory that `obs` takes above the model's and the data's. Random images serve for that."""

import sys
from collections.abc import Iterator

import timm
import torch

import prunetune
from benchmarks.harness import Effort, Finding
from benchmarks.processes import last_figure_of, peak_gigabytes


def memory(effort: Effort) -> Iterator[Finding]:
    work = "obs on ResNet-50, 128 samples: memory above the model's"
    yield Finding(work, "", [last_figure_of(__name__, "resnet50", 224, 128)], [], most=3, unit="GB")
    many, few = (last_figure_of(__name__, "resnet18", 64, samples) for samples in (5120, 512))
    yield Finding(
        "The same on ResNet-18 at 64 px, 5,120 samples",
        "With a tenth of them",
        [many],
        [few],
        most=1.2,
        unit="GB",
    )


def _peak_above_the_model(name: str, pixels: int, samples: int) -> None:
    torch.set_num_threads(1)
    model = timm.create_model(f"{name}.a1_in1k", pretrained=True)
    data = torch.randn(samples, 3, pixels, pixels), torch.zeros(samples, dtype=torch.long)
    before = peak_gigabytes()
    prunetune.prune(model, "obs", 0.7, data, size="macs", calibration=samples)
    print(peak_gigabytes() - before)


if __name__ == "__main__":
    _peak_above_the_model(sys.argv[1], *map(int, sys.argv[2:]))
