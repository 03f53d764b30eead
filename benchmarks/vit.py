"""ViT-B/16 at 70% of its MACs on ImageNet photos, with no fine-tuning."""

from collections.abc import Iterator

from benchmarks import transformer_peers
from benchmarks.harness import Effort, Lead
from benchmarks.one_shot import lowrank_against_peers, obs_with_factors
from benchmarks.tasks import cold_task, unpacked_photos

MODEL, KEEP, TARGET = "hf/google/vit-base-patch16-224", 0.7, 85
JUDGED = 48


def against_peers(effort: Effort) -> Iterator[Lead]:
    with (
        unpacked_photos() as photos,
        cold_task(MODEL, photos, "macs", calibration=transformer_peers.SAMPLES, epochs=0) as task,
    ):
        yield from obs_with_factors(task, "ViT-B/16", KEEP, TARGET)
        yield from lowrank_against_peers(
            task, "ViT-B/16", KEEP, TARGET, transformer_peers.peers(task, JUDGED)
        )
