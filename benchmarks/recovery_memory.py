"""The memory that `obs` and `lowrank` take above the model's and the data's. Random images serve for that."""

import sys
from collections.abc import Iterator

import timm
import torch

import prunetune
from benchmarks.harness import Effort, Finding
from benchmarks.processes import last_figure_of, peak_gigabytes


def memory(effort: Effort) -> Iterator[Finding]:
    work = "obs on ResNet-50, 128 samples: memory above the model's"
    yield Finding(work, "", [last_figure_of(__name__, "obs", "resnet50", 224, 128)], [], most=3, unit="GB")
    many, few = (last_figure_of(__name__, "obs", "resnet18", 64, samples) for samples in (5120, 512))
    yield Finding(
        "The same on ResNet-18 at 64 px, 5,120 samples",
        "With a tenth of them",
        [many],
        [few],
        most=1.2,
        unit="GB",
    )


def lowrank_against_obs(effort: Effort) -> Iterator[Finding]:
    lowrank, obs = (last_figure_of(__name__, method, "resnet18", 224, 128) for method in ("lowrank", "obs"))
    yield Finding(
        "lowrank on ResNet-18: memory above the model's", "obs", [lowrank], [obs], most=1, unit="GB"
    )


def _peak_above_the_model(method: str, name: str, pixels: int, samples: int) -> None:
    torch.set_num_threads(1)
    model = timm.create_model(f"{name}.a1_in1k", pretrained=True)
    data = torch.randn(samples, 3, pixels, pixels), torch.zeros(samples, dtype=torch.long)
    before = peak_gigabytes()
    prunetune.prune(model, method, 0.7, data, size="macs", calibration=samples)
    print(peak_gigabytes() - before)


if __name__ == "__main__":
    _peak_above_the_model(*sys.argv[1:3], *map(int, sys.argv[3:]))
